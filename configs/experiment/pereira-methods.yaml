# @package _global_
about: The eight methods of Pereira 2018, at factors 6 and 4.5

# As in the paper, gwrk and atprk take several covariates, and the others one.
variants:
  GWRK: {method: gwrk}
  DCK: {method: dck}
  ATPRK: {method: atprk}
  TsHARP: {method: tsharp}
  ATWT: {method: atwt}
  MDMR: {method: mdmr}
  Gram-Schmidt: {method: gram-schmidt}
  PCA: {method: pca}

grid:
  method.preset: paper
  data.factor: [6, 4.5]

columns: [zonal_cc, zonal_ergas, zonal_sm, zonal_uiqi]
plot:
  kind: heatmap
  x: data.factor
  metric: zonal_cc
  zonal: [cc, ergas, sm, uiqi]
