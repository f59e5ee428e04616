"""Where a station's messages go: the store, the output and the MQTT broker."""
