_target_: sharpnet.methods.ATWT
about:
  summary: Pan-sharpening with the a trous wavelet transform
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
