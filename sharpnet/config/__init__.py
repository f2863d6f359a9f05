"""The YAML configs: the catalog of methods, and the Hydra composition that sweeps and training share."""
