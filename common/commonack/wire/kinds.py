"""Telling the kinds of datagram apart, before any of them is parsed or authenticated."""

from enum import StrEnum

from commonack.wire import DOWNLINK, UPLINK, VERSION, control, downlink, reception


class Kind(StrEnum):
    """What a datagram claims to be. Its own reader still has to check it."""

    UPLINK = "uplink"
    REQUEST = "request"
    FRAME = "frame"
    ANNOUNCEMENT = "announcement"
    CHALLENGE = "challenge"
    DOWNLINK_MESSAGE = "downlink message"
    PATH_CHALLENGE = "path challenge"
    PATH_RESPONSE = "path response"
    REPORT = "reception report"
    REPORT_ANSWER = "report answer"
    # The question of `commonack check` to a relay, or the relay's answer.
    RELAY_QUERY = "relay query"
    UNKNOWN = "unknown"


def kind_of(datagram: bytes) -> Kind:
    """The kind of any datagram, even an empty or a truncated one."""
    first = datagram[:1]
    if not first or first[0] >> 6 != VERSION:
        return Kind.RELAY_QUERY if datagram.startswith(control.RELAY_QUERY) else Kind.UNKNOWN
    if reception.is_report(datagram):
        return Kind.REPORT
    if datagram == reception.ANSWER:
        return Kind.REPORT_ANSWER
    if first == control.REQUEST:
        return Kind.PATH_RESPONSE if control.read_path_response(datagram) else Kind.REQUEST
    if first[0] & DOWNLINK == UPLINK:
        return Kind.UPLINK
    if first == control.ANNOUNCEMENT:
        return Kind.ANNOUNCEMENT
    if first[0] in downlink.FIRST_BYTES:
        return Kind.DOWNLINK_MESSAGE
    if control.path_response_to(datagram):
        return Kind.PATH_CHALLENGE
    return Kind.CHALLENGE if control.read_challenge(datagram) else Kind.FRAME
