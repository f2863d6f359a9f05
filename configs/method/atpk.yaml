_target_: sharpnet.methods.ATPK
about:
  summary: Area-to-point kriging
  source: Pereira 2018
  guided: false
variogram: exponential
preset: tuned
presets:
  paper:
    neighbours: 5
  tuned:
    neighbours: 7
