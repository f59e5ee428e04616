"""Telling the kinds of datagram apart, before any of them is parsed or authenticated."""

from enum import StrEnum

from commonack.wire import DOWNLINK, UPLINK, VERSION
from commonack.wire.control import ANNOUNCEMENT, RELAY_QUERY, REQUEST, read_challenge


class Kind(StrEnum):
    """What a datagram claims to be. Its own reader still has to check it."""

    UPLINK = "uplink"
    REQUEST = "request"
    FRAME = "frame"
    ANNOUNCEMENT = "announcement"
    CHALLENGE = "challenge"
    # The question of `commonack check` to a relay, or the relay's answer.
    RELAY_QUERY = "relay query"
    UNKNOWN = "unknown"


def kind_of(datagram: bytes) -> Kind:
    """The kind of any datagram, even an empty or a truncated one."""
    first = datagram[:1]
    if not first or first[0] >> 6 != VERSION:
        return Kind.RELAY_QUERY if datagram.startswith(RELAY_QUERY) else Kind.UNKNOWN
    if first[0] & DOWNLINK == UPLINK:
        return Kind.REQUEST if first == REQUEST else Kind.UPLINK
    if first == ANNOUNCEMENT:
        return Kind.ANNOUNCEMENT
    return Kind.CHALLENGE if read_challenge(datagram) else Kind.FRAME
