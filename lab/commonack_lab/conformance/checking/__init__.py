"""`commonack check`: playing the station to one device, and judging it by the protocol's rules."""
