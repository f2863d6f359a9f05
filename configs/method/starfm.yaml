_target_: sharpnet.methods.STARFM
about:
  summary: The nearest reference plus the change of similar neighbours
  source: Gao 2006
  guided: false
classes: 4
distance: 25.0
preset: tuned
presets:
  paper: {pairs: 1, radius: 15, interpolation: nearest}
  tuned: {pairs: 2, radius: 5, interpolation: bicubic, damping: 0.05, exact: true}
