"""Sweeps: a simulation for each point of a grid of options, on many cores or a cluster."""
