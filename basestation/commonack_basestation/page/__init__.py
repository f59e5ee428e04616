"""The live page (docs/monitoring.md): what it remembers, what it says, and its routes."""
