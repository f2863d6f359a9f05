about: The methods of Li 2024 that need no guides, beside interpolation and the archive's own pattern

grid:
  method.preset: paper
  method: [bicubic, atpk, backprojection, pocs, example-srr, self-srr, climatology]
  trainer: [auto]

# The scores by which the paper compares them.
columns: [bias, rmse, cc]
