"""Relays, which carry datagrams between a station and devices that have no IP link."""
