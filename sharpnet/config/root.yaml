# The root config of `sharpnet sweep` and `sharpnet train`. Its groups are in configs/.
# schema.py gives the types and defaults of its keys.
defaults:
  - sweep_schema
  - _self_
  - method: local-ridge
  - data: box
  - trainer: none
  - launcher: serial
  - experiment@_global_: null  # so that an experiment needs no package header
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

hydra:
  output_subdir: null  # Each run writes its own resolved config.
  job:
    chdir: false
