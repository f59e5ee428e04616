"""Where an agent's messages come from: a random load, a CSV file or standard input."""
