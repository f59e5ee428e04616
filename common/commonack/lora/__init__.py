"""LoRa (docs/lora.md): airtime, regions, duty cycles and the radio model. No I/O."""
