# @package _global_
about: The nine groups of variables of Qi 2016, with both samplings, before and after the residual step

# A group holds what each scene's inputs allow. It has weather only with method.stations=CSV.
variants:
  1 all: {method: mars, features: [qi]}
  2 no radiation: {method: mars, features: [qi, -radiation]}
  3 no NDVI or cover: {method: mars, features: [qi, -ndvi_corrected, -ndvi, -vegetation_cover]}
  4 no wetness: {method: mars, features: [qi, -wetness]}
  5 no classes: {method: mars, features: [qi, -classes]}
  6 no optical image: {method: mars, features: [qi, -vegetation, -classes]}
  7 no DEM: {method: mars, features: [weather, ndvi, classes]}
  8 no weather: {method: mars, features: [qi, -weather]}
  9 with radiances: {method: mars, features: [qi, radiances]}

# The paper's factor is 18. A scene of 150 x 150 pixels allows 11 at most.
data:
  factor: 11

grid:
  method.preset: paper
  method.sampling: [heterogeneous, homogeneous]
  method.residual: [none, block]

columns: [rmse]
plot:
  kind: heatmap
  x: method.residual
  metric: mae
