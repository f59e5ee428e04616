"""A datagram as a line of hex, the way firmware and other tools print one."""

import re

_SEPARATORS = re.compile(r"\b0[xX]|[\s:,]")
_PAIRS = re.compile(r"(?:[0-9a-fA-F]{2})+")


def from_hex(text: str) -> bytes | None:
    """The bytes, or None if the line holds anything but hex, 0x, spaces, colons and commas."""
    digits = _SEPARATORS.sub("", text)
    return bytes.fromhex(digits) if _PAIRS.fullmatch(digits) else None
