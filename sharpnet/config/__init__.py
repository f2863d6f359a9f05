"""The YAML configs: finding a method by name, and building what a config describes."""
