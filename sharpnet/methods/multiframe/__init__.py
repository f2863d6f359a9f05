"""Methods that combine several coarse frames of the same place."""
