"""Reading and writing CSV tables, and the files of weather stations."""
