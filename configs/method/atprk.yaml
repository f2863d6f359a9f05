_target_: sharpnet.methods.ATPRK
about:
  summary: Global regression, with kriged residuals
  source: Pereira 2018
  guided: true
collinearity: 0.85
residual: kriged
guide_blur: 0.0
neighbours: 5
variogram: exponential
preset: tuned
presets:
  paper: {}
  tuned: {}
