_target_: sharpnet.methods.GWRK
about:
  summary: Geographically weighted regression, with kriged residuals
  source: Pereira 2018
  guided: true
residual: kriged
neighbours: 5
variogram: exponential
preset: tuned
presets:
  paper:
    bandwidth: null  # chosen by cross-validation
    collinearity: 0.85
    guide_blur: 0.0
  tuned:
    calibrated: true
    bandwidth: 4.0
    blend: true
    collinearity: 1.0
    detail: 0.8
    scene_blur: true
    damping: 0.1
