_target_: sharpnet.methods.SelfSRR
about:
  summary: Detail from the most similar patches of the image's own pyramid
  source: Li 2024
  guided: false
candidates: 8
iterations: 4
preset: tuned
presets:
  paper: {matching: hard, keys: plain, exact: false}
  tuned: {matching: soft}
