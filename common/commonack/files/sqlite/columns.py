"""The types of the columns that identify a message, in both the store and the state file.

They are hex text, as in --output, because SQLite's integers end at 2^63. msgspec checks them with
these types when rows are read, since users may edit the files.
"""

from typing import Annotated

from msgspec import Meta

DeviceColumn = Annotated[str, Meta(pattern=r"^[0-9a-fA-F]{1,16}\Z")]
BootColumn = Annotated[str, Meta(pattern=r"^[0-9a-fA-F]{1,10}\Z")]
