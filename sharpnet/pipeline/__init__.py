"""The steps of `sharpnet.sharpen`: check the request, open the inputs, fit, predict by tile, and write."""
