"""The `commonack` command: options and printing only."""
