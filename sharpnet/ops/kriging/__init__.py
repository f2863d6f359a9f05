"""Variograms, area-to-point kriging, cokriging and random fields."""
