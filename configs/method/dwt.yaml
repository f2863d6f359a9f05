_target_: sharpnet.methods.DWT
about:
  summary: Albedo fusion with a biorthogonal wavelet
  source: Mokhtari 2011
  guided: true
interpolation: bicubic
preset: tuned
presets:
  paper:
    calibrate: false
    guide_blur: 0.0
  tuned:
    exact: true
    detail: 0.8
    scene_blur: true
    damping: 0.05
