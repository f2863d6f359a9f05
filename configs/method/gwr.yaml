_target_: sharpnet.methods.GWR
about:
  summary: Geographically weighted regression, with interpolated residuals
  source: Li 2024
  guided: true
residual: smooth
preset: tuned
presets:
  paper:
    bandwidth: null  # chosen by cross-validation
    collinearity: 0.85
    guide_blur: 0.0
  tuned:
    bandwidth: 4.0
    collinearity: 1.0
    detail: 0.8
    scene_blur: true
    damping: 0.1
