"""How `commonack check` learns of a relay before the device (docs/protocol.md, "Relays").

A bridge or a gateway discards some bad frames itself. The device is then never put to those tests,
and `check` must not say that it passed them.
"""

from collections.abc import Iterable

from commonack.errors import Drop

# Its first byte has version 0, so a device discards it. Its last is this exchange's own version.
RELAY_QUERY = b"\0commonack relay 1"


def pack_relay_answer(drops: Iterable[Drop]) -> bytes:
    """A relay's answer: the reasons for which it discards frames."""
    return b" ".join([RELAY_QUERY, *(reason.encode() for reason in drops)])


def read_relay_answer(datagram: bytes) -> set[Drop] | None:
    """The reasons in a relay's answer, or None if the datagram is no such answer."""
    if not datagram.startswith(RELAY_QUERY + b" "):
        return None
    names = datagram.removeprefix(RELAY_QUERY).split()
    return {reason for reason in Drop if reason.encode() in names}
