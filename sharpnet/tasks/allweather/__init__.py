"""Temperature under cloud: retrieved from microwaves, and used to fill a thermal image."""

from sharpnet.tasks.allweather.filling import fill
from sharpnet.tasks.allweather.microwave_lst import microwave

__all__ = ["fill", "microwave"]
