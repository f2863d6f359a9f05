_target_: sharpnet.methods.RandomForest
about:
  summary: A random forest of coarse pixels, on spectral indices, with kriged residuals
  source: Breiman 2001
  guided: true
min_leaf: 5
dos1: false  # true for Level 1 reflectances
residual: kriged
preset: tuned
presets:
  paper:
    trees: 50
    indices_only: true
    guide_blur: 0.0
  tuned:
    trees: 32
    calibrated: true
    indices_only: false
    detail: 3.0
    scene_blur: true
    damping: 0.05
