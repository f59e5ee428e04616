"""Many devices in one process, behind a modelled downlink. Nothing here does I/O or reads a clock."""
