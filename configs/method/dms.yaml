_target_: sharpnet.methods.DMS
about:
  summary: The data mining sharpener, bagged trees with linear leaves
  source: Gao 2012
  guided: true
window: 8  # coarse pixels; 0 for one model of the whole scene
trees: 10
leaves: 8
local_leaves: 4
homogeneity: null  # chosen so that four fifths of the pixels lie below it
leaf_extrapolation: 0.25
preset: tuned
presets:
  paper:
    residual: smooth
    guide_blur: 0.0
  tuned:
    residual: kriged
    scene_blur: true
    damping: 0.05
