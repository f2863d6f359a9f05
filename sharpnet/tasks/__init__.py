"""The commands other than sharpening. Each is a function with its own files."""
