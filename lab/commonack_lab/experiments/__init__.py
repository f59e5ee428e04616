"""Running experiments: in virtual time, live as separate processes, or as a sweep over a grid."""
