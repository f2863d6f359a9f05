"""Training patches: finding clear windows, cutting them, and the datasets that serve them."""
