"""Fleets of emulated devices, and the media that they run on. None does I/O or reads a clock."""
