"""The queue of downlink messages, and how a running station and its broker reach it."""
