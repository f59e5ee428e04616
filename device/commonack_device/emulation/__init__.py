"""Many devices in one process, behind a modelled downlink. No module does I/O or reads a clock."""
