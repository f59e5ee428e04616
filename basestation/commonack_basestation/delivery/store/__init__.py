"""`--store`: keeping delivered messages in SQLite, each once, before they are acknowledged."""
