"""`commonack inspect`: explaining datagrams, from hex or from a capture."""
