_target_: sharpnet.methods.ExampleSRR
about:
  summary: Detail from the most similar patches of an archive, joined by a Markov network
  source: Li 2024
  guided: false
  trainer: patches
candidates: 16
iterations: 4
preset: tuned
presets:
  paper: {matching: hard, keys: plain, repeat: true, linear: false, exact: false}
  tuned: {matching: soft, repeat: false}
