"""The default method and its networks."""
