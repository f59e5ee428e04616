"""Where an agent's messages come from: a random or periodic load, or a file of traffic."""
