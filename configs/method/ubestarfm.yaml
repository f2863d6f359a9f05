_target_: sharpnet.methods.UBESTARFM
about:
  summary: Two references, brought to the coarse sensor's level
  source: Yu 2023
  guided: false
preset: tuned
presets:
  paper: {radius: 25, classes: 2, interpolation: nearest}
  tuned: {radius: 12, classes: 0.25, interpolation: bicubic, damping: 0.05, exact: true}
