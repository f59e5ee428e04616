"""A station's log records."""

from collections.abc import Iterator

from commonack.channels import Channel
from commonack.files.log import VERSION, MessagesDecoded, Record, RoundClosed, StationStarted
from commonack.ids import format_message
from commonack_basestation.config import StationConfig
from commonack_basestation.core.closed_round import ClosedRound

# Keeps a line far below 16 KiB, where Docker's log drivers split it.
_MESSAGES_PER_LINE = 100


def start_record(
    config: StationConfig, uplink: Channel, listen: str = "", group: str = ""
) -> StationStarted:
    return StationStarted(
        version=VERSION,
        listen=listen,
        group=group,
        scheme=config.scheme,
        ack_bits=config.ack_bits,
        tag_bytes=config.tag_bytes,
        round_ms=config.round_ms,
        max_fp=config.max_fp,
        uplink=config.uplink,
        airtime=config.airtime,
        hold_fp=config.hold_fp,
        mtu=config.mtu,
        file_digest=uplink.file_digest,
        barring=config.barring,
    )


def round_records(closed: ClosedRound) -> Iterator[Record]:
    names = [format_message(u.device, u.number) for u in closed.decoded if not u.empty]
    yield RoundClosed(
        round=closed.round,
        time=round(closed.time, 6),
        received=closed.received,
        decoded=len(closed.decoded),
        k=closed.k,
        bits=closed.bits,
        empty=closed.empty,
        unresolved_slots=closed.unresolved_slots,
        send_probability=closed.send_probability,
    )
    for start in range(0, len(names), _MESSAGES_PER_LINE):
        yield MessagesDecoded(closed.round, names[start : start + _MESSAGES_PER_LINE])
