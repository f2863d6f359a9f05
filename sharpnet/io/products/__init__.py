"""Choosing a product's reader, and applying the scales, quality flags and mosaics that it describes."""
