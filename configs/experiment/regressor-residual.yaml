about: Each regressor with each way to spread its residual

# All four see the same blur of the guides, which only local-ridge applies by default.
variants:
  global least squares: {method: atprk}
  moving window: {method: aatprk}
  geographically weighted: {method: gwrk}
  local ridge: {method: local-ridge}

grid:
  method.preset: paper
  method.guide_blur: 0.7
  method.residual: [kriged, smooth, block, none]

plot:
  kind: heatmap
  x: method.residual
