_target_: sharpnet.layers.ResidualCNN
about:
  summary: A plain residual CNN with guides, to train on your own scenes
  source: He 2016
  guided: true
  trainer: module
guides: [red, nir, ndvi]
standardise: true
width: 24
depth: 3
