"""Simulated landscapes, for the demo, the examples and the tests."""
