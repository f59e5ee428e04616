"""The station's sockets: receiving uplinks, sending frames, and capturing both."""
