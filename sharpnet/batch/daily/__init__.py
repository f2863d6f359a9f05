"""``--daily``: a result for every day, from a coarse series with clouds and missing days.

The coarse series is completed first, and each completed day is then an ordinary job of the batch.

1. `overpasses` sorts the coarse images into series, each of one place and time of day.
2. `reading` brings a series onto one grid, and `completion` fills its gaps, with a variance for each estimate.
3. `plan` makes a job of each day, and `estimates` adds that variance and a flag to its result.
"""
