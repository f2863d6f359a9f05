about: The patch size, candidates, database size and Markov network of example-srr, each trained on an archive

variants:
  default: {method: example-srr}
  patch 3: {method: example-srr, patch: 3}
  patch 5: {method: example-srr, patch: 5}
  patch 9: {method: example-srr, patch: 9}
  1 candidate: {method: example-srr, candidates: 1}
  4 candidates: {method: example-srr, candidates: 4}
  20k examples: {method: example-srr, trainer.size: 20000}
  400k examples: {method: example-srr, trainer.size: 400000}
  no Markov network: {method: example-srr, iterations: 0}
  untuned: {method: example-srr, trainer.epochs: 0}
  as published: {method: example-srr, preset: paper, trainer.epochs: 0}

grid:
  trainer: [auto]
