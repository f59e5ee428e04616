"""`commonack bridge`: hex lines to and from nodes that have no IP."""
