"""The parts of the trainer of the default method's networks."""
