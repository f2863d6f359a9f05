_target_: sharpnet.methods.TsHARP
about:
  summary: Regression on NDVI
  source: Qi 2016
  guided: true
window: 7
preset: tuned
presets:
  paper:
    form: linear
    residual: block
    guide_blur: 0.0
  tuned:
    calibrated: true
    form: local
    blend: true
    residual: kriged
    scene_blur: true
    damping: 0.1
