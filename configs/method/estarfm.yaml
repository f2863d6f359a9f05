_target_: sharpnet.methods.ESTARFM
about:
  summary: Two references, with the change converted between the sensors
  source: Zhu 2010
  guided: false
classes: 4
preset: tuned
presets:
  paper: {radius: 25, conversion: 5.0, interpolation: nearest}
  tuned: {radius: 12, conversion: 1.0, interpolation: bicubic, damping: 0.05, exact: true}
