"""A reader for each format. `detect` decides which of them reads a file."""
