_target_: sharpnet.methods.STARFM
about:
  summary: The nearest reference plus the change of similar neighbours
  source: Gao 2006
  guided: false
pairs: 1
radius: 15
classes: 4
distance: 25.0
