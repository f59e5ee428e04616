"""Files that commonack reads and writes: text, tables, JSON lines, keys, logs and SQLite."""
