"""The parts of the trainer of plain modules."""
