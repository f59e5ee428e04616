"""`--mqtt`: publishing delivered messages, each at least once (docs/testbeds.md, "MQTT")."""
