_target_: sharpnet.layers.UNet
about:
  summary: A plain U-Net with no guides, to train on your own images
  source: Ronneberger 2015
  guided: false
  trainer: module
guides: []
standardise: true
width: 16
depth: 2
