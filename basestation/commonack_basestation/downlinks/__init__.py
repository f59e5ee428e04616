"""The queue of downlink messages, and the running station's access to it."""
