"""A season of daily maps for an area, with its table of fields and its report."""
