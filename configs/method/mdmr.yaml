_target_: sharpnet.methods.MDMR
about:
  summary: Pan-sharpening with a bank of directional filters
  source: Pereira 2018
  guided: true
directions: 8
length: 5.0
width: 0.6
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
