_target_: sharpnet.methods.DCK
about:
  summary: Downscaling cokriging, with deconvolved direct and cross variograms
  source: Pereira 2018
  guided: true
guide_blur: 0.0
neighbours: 5
variogram: exponential
preset: tuned
presets:
  paper: {covariates: 1}
  tuned: {covariates: null}
