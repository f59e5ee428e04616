"""Judging another implementation against the protocol: `inspect` and `check`."""
