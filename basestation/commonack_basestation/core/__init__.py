"""A station's rounds. Nothing here does I/O or reads a clock."""
