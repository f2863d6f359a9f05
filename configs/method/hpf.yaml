_target_: sharpnet.methods.HPF
about:
  summary: Albedo fusion by adding a high-pass filtered band
  source: Mokhtari 2011
  guided: true
centre: low
preset: tuned
presets:
  paper:
    calibrate: false
    widest_modulation: 1.3
    stretch: true
    interpolation: bilinear
    guide_blur: 0.0
  tuned:
    weight: 1.0
    stretch: false
    interpolation: bicubic
    exact: true
    detail: 0.8
    scene_blur: true
    damping: 0.05
