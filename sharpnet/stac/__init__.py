"""Finding and downloading a place's inputs from STAC catalogs."""
