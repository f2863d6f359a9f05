_target_: sharpnet.methods.POCS
about:
  summary: Projection onto convex sets, from one frame or several
  source: Li 2024
  guided: false
iterations: null
sigma: 0.3
threshold: null
step: null
preset: tuned
presets:
  paper:
    register: false
  tuned:
    register: true
