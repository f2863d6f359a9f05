_target_: sharpnet.methods.UBESTARFM
about:
  summary: Two references, brought to the coarse sensor's level
  source: Yu 2023
  guided: false
radius: 25
classes: 2
