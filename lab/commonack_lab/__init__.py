"""Experiments: the simulator, live runs, predictions and summaries. Used through the command."""
