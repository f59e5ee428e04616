"""SQLite files that survive crashes and operators: a station's store and an agent's state."""
