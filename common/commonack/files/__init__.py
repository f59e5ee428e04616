"""Files that commonack reads and writes: text, tables, pipes, JSON lines, keys, logs and SQLite."""
