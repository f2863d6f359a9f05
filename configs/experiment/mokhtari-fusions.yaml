about: Mokhtari 2011's four albedo fusions at factor 10, guided by green and NIR, beside sharpnet and local-ridge

grid:
  method.preset: paper
  method: [sfim, pbim, dwt, hpf, local-ridge, sharpnet]

# As in the paper, the truth takes the shortwave infrared, which the methods do not get.
data:
  target: albedo
  guides: [green, nir]
  factor: 10

columns: [mae, cc]
