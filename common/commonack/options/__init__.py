"""The options of the commands and of the Python calls, and what they mean."""
