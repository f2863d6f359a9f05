"""Methods of the form trend plus residual."""
