"""LoRa (docs/lora-model.md): airtime, regions, duty cycles and the radio model. No I/O."""
