_target_: sharpnet.methods.ESTARFM
about:
  summary: Two references, with the change converted between the sensors
  source: Zhu 2010
  guided: false
radius: 25
classes: 4
