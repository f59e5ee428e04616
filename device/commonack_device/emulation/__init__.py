"""Many devices in one process, behind a modelled downlink. It does no I/O and reads no clock."""
