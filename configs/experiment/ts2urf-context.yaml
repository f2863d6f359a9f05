# @package _global_
about: TS2uRF's heat map of factor against context, beside TsHARP (Lillo-Saavedra 2018)

# As in the paper, neither method has a residual step, and a Lanczos filter makes the coarse image.
# method.residual=kriged adds the step, and plot.metric=ssim draws the paper's other map.
variants:
  pixel alone: {method: ts2urf, levels: 0}
  1 level: {method: ts2urf, levels: 1}
  2 levels: {method: ts2urf, levels: 2}
  3 levels: {method: ts2urf, levels: 3}
  5 levels: {method: ts2urf, levels: 5}
  7 levels: {method: ts2urf, levels: 7}
  TsHARP: {method: tsharp}

grid:
  method.preset: paper
  data.factor: [2, 3, 4, 5, 6, 7, 8, 9, 10]
  method.residual: none

data:
  psf: lanczos
columns: [ssim]
plot: {kind: heatmap, x: data.factor, metric: rmse}
