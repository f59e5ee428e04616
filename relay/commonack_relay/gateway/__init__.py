"""`commonack gateway`: relaying between LoRa packet forwarders and a station (docs/gateway.md)."""
