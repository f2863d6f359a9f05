# @package _global_
about: One covariate against many, as in Pereira 2018

# The paper's figure 9 shows the regression before its residual is kriged.
# A collinearity near 0 leaves only the guide that correlates best with the coarse image.
variants:
  regression alone, one: {method: gwrk, residual: none, collinearity: 1.0e-9}
  regression alone, many: {method: gwrk, residual: none}
  GWRK, one: {method: gwrk, collinearity: 1.0e-9}
  GWRK, many: {method: gwrk}
  ATPRK, one: {method: atprk, collinearity: 1.0e-9}
  ATPRK, many: {method: atprk}
  DCK, one: {method: dck}
  DCK, many: {method: dck, covariates: null}

grid:
  method.preset: paper
  data.factor: [6, 4.5]

columns: [zonal_cc, zonal_ergas, zonal_sm, zonal_uiqi]
plot:
  kind: heatmap
  x: data.factor
  metric: zonal_cc
  zonal: [cc, ergas, sm, uiqi]
