"""One reader for each satellite product. A reader describes layers and flags, and decodes nothing."""
