"""Options: their definitions, where their values come from, and the settings that they make."""
