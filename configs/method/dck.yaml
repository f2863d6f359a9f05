_target_: sharpnet.methods.DCK
about:
  summary: Downscaling cokriging, with deconvolved direct and cross variograms
  source: Pereira 2018
  guided: true
neighbours: 5
variogram: exponential
preset: tuned
presets:
  paper:
    covariates: 1
    guide_blur: 0.0
  tuned:
    calibrated: true
    covariates: null
    scene_blur: true
    damping: 0.05
