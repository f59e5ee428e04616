"""Telling a node's uplinks from its other output. This module does no I/O."""

from contextlib import suppress

from commonack.errors import DatagramError
from commonack.wire.frame import read_frame
from commonack.wire.hex_lines import from_hex, hex_at_end, longest_hex
from commonack.wire.uplink import read_uplink_header, uplink_overhead

# Hex of fewer bytes than this is text: it is more likely a number that the firmware prints than a
# bad uplink.
_FEWEST_UPLINK_BYTES = 16


def uplink_in(line: str) -> bytes | None:
    """The uplink that ends a line, or None if the line is other output.

    Raises DatagramError for a line of nothing but hex that is no uplink, and for a frame.
    """
    if at_end := hex_at_end(line):
        with suppress(DatagramError):
            read_uplink_header(at_end)
            return at_end
    whole = from_hex(line)
    if whole is None and at_end:
        # Many nodes' shells echo each frame that they are sent, after their prompt.
        with suppress(DatagramError):
            read_frame(at_end)
            whole = at_end
    if whole is None or len(whole) < _FEWEST_UPLINK_BYTES:
        return None
    read_uplink_header(whole)
    return whole


def may_hide_an_uplink(line: str) -> bool:
    """Whether a line in which no uplink was found has enough hex for one."""
    return longest_hex(line) >= uplink_overhead(32)
