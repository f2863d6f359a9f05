_target_: sharpnet.methods.PCA
about:
  summary: Pan-sharpening that replaces the first principal component
  source: Pereira 2018
  guided: true
interpolation: bicubic
preset: tuned
presets:
  paper:
    stretch: true
    guide_blur: 0.0
  tuned:
    stretch: false
    exact: true
    detail: 0.8
    scene_blur: true
    damping: 0.05
