"""Methods that use references: fine images of the same place at other times."""
