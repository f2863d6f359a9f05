"""Methods that learn from an archive of fine images: patch matching and climatology."""
