"""The options of the commands and of the Python calls.

An option is a field of a frozen dataclass, in `station.py`, `device.py` or `definitions.py`. The
field states its name, type, default and help. From that alone it becomes a flag, a COMMONACK_*
variable, a scenario key and a keyword argument. `Given` works out which of those sets its value.
"""
