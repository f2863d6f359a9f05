_target_: sharpnet.methods.PBIM
about:
  summary: Albedo fusion by the ratio to each coarse pixel's mean
  source: Mokhtari 2011
  guided: true
exact: true
preset: tuned
presets:
  paper:
    guide_blur: 0.0
  tuned:
    detail: 0.8
    scene_blur: true
    damping: 0.05
