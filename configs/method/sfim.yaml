_target_: sharpnet.methods.SFIM
about:
  summary: Albedo fusion by the ratio to a moving mean
  source: Mokhtari 2011
  guided: true
window: 1.0
preset: tuned
presets:
  paper:
    calibrate: false
    interpolation: nearest
    guide_blur: 0.0
  tuned:
    interpolation: bicubic
    exact: true
    detail: 0.8
    scene_blur: true
    damping: 0.05
