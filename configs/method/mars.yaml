_target_: sharpnet.methods.MARS
about:
  summary: Adaptive regression splines on terrain, sunlight, weather and cover
  source: Qi 2016
  guided: true
terms: 300
degree: 1
sampling: all
preset: tuned
presets:
  paper:
    features: [qi]
    pruning: validation
    tolerance: 0.0
    ridge: 0.0
    position: false
    residual: block
    guide_blur: 0.0
  tuned:
    calibrated: true
    pruning: gcv
    ridge: 0.1
    position: true
    residual: kriged
    scene_blur: true
    damping: 0.1
