_target_: sharpnet.methods.BackProjection
about:
  summary: Maximum likelihood from one frame or several, by iterative back-projection
  source: Li 2024
  guided: false
iterations: null
sigma: 0.3
preset: tuned
presets:
  paper:
    register: false
  tuned:
    register: true
