"""Land surface temperature from thermal radiance. Nothing here imports torch."""

from sharpnet.tasks.lst.retrieval import lst

__all__ = ["lst"]
