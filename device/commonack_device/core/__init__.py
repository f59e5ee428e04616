"""One device's protocol: all that firmware would need. Nothing here does I/O or reads a clock."""
