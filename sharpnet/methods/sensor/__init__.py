"""Estimates of the coarse sensor's blur, noise and shift, made from the scene itself."""
