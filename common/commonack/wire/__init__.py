"""The datagrams of docs/protocol.md. Each module pairs a writer with its reader.

This one has what all datagrams share: their limits, and the layout of the first byte.
"""

from commonack.errors import DatagramError, Drop

VERSION = 1
# The largest UDP payload that crosses any IPv6 link unfragmented.
MAX_DATAGRAM = 1232
# The only MurmurHash3 seed in the protocol. It serves for payloads and for choosing segments.
MURMUR_SEED = 0x9E3779B9

# The top three bits of the first byte: the version and the direction. The other five are flags.
UPLINK = VERSION << 6
DOWNLINK = VERSION << 6 | 0x20
_FLAGS = 0x1F


def check_length(datagram: bytes, shortest: int, longest: int, what: str) -> None:
    """Raise DatagramError unless the datagram has from `shortest` to `longest` bytes.

    The error's offset is that of the first missing or surplus byte.
    """
    if not shortest <= len(datagram) <= longest:
        allowed = shortest if shortest == longest else f"{shortest} to {longest}"
        problem = f"{len(datagram)} bytes; {what} must have {allowed}"
        raise DatagramError(Drop.MALFORMED, problem, "length", min(len(datagram), longest))


def read_flags(datagram: bytes, direction: int) -> int:
    """The first byte's low five bits. Raises DatagramError for another version or direction."""
    if not datagram:
        raise DatagramError(Drop.MALFORMED, "the datagram is empty", "length", 0)
    first = datagram[0]
    if first >> 6 != VERSION:
        raise DatagramError(Drop.FOREIGN, f"version {first >> 6}, not {VERSION}", "version", 0)
    if first & ~_FLAGS != direction:
        expected = "an uplink" if direction == UPLINK else "an ACK frame"
        raise DatagramError(Drop.FOREIGN, f"not {expected}", "direction", 0)
    return first & _FLAGS
