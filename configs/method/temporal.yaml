_target_: sharpnet.methods.Temporal
about:
  summary: Fine images of other dates, jointly with any guides, with error bars
  guided: false
level: coarse
register: true
