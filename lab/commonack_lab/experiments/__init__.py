"""Running an experiment: in virtual time, or live as separate processes."""
