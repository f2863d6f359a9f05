_target_: sharpnet.methods.TS2uRF
about:
  summary: A random forest of fine pixels, with the context of superpixels
  source: Lillo-Saavedra 2018
  guided: true
levels: 1  # sizes of superpixel: about 4, 8, 16, ... pixels
preset: tuned
presets:
  paper:
    density: null  # every fine pixel
    samples: 500000
    dos1: null  # for the bands of Level 1 products
    trees: 50
    choose_trees: true
    min_leaf: 5
    split_share: 0.33
    residual: none
    guide_blur: 0.0
  tuned:
    trees: 32
    dos1: false
    indices_only: false
    resample: true
    min_leaf: 5
    split_share: 0.33
    detail: 3.0
    residual: kriged
    scene_blur: true
    damping: 0.05
