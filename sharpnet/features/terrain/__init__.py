"""Slope, water flow and sunlight, computed from elevation."""
