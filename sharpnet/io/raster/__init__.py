"""Reading, resampling and writing rasters by window."""
