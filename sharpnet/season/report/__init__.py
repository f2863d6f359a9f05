"""The report of a season: one page that needs no other file."""
