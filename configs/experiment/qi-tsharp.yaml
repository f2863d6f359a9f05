# @package _global_
about: The model of Qi 2016 against five forms of TsHARP, before and after the residual step

variants:
  1 all: {method: mars, features: [qi]}
  TsHARP linear: {method: tsharp, form: linear}
  TsHARP quadratic: {method: tsharp, form: quadratic}
  TsHARP cover: {method: tsharp, form: cover}
  TsHARP simple cover: {method: tsharp, form: simple-cover}
  TsHARP local: {method: tsharp, form: local}
  bicubic: {method: bicubic}

data:
  factor: 11

grid:
  method.preset: paper
  method.residual: [none, block]

columns: [rmse]
plot:
  kind: heatmap
  x: method.residual
  metric: mae
