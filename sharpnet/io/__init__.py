"""Reading inputs and writing results. Nothing here imports torch."""
