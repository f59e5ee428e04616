"""The reception report, in which a relay tells the station how a gateway heard an uplink.

It is a datagram of its own, so that no fault in it can cost the uplink (docs/protocol.md,
"Reception reports"). It has no tag, since a gateway's words are not authentic in the first place.
"""

import struct
from collections.abc import Iterable
from typing import NamedTuple, Self

import msgspec

from commonack.errors import DatagramError, Drop
from commonack.wire import MAX_DATAGRAM
from commonack.wire.control import CHALLENGE, REQUEST

VERSION = 1
# The most receptions that a message keeps: one for each gateway that one command can serve.
MOST_RECEPTIONS = 64
# A station's answer to a report that asks for one.
ANSWER = CHALLENGE + bytes([VERSION])
# The first byte, the version, whether it asks for an answer, and then the reception's fields.
HEADER = struct.Struct(">cB?QhhBI")
# With the shortest uplink. Requests and path responses, which begin alike, are shorter.
_SHORTEST = HEADER.size + 23
# Decibels are sent in hundredths, and this stands for an unknown value.
_STEPS_A_DB, _UNKNOWN_DB = 100, -(2**15)
# The least and the most of each value that is believed.
_RSSI, _SNR, _SF, _HERTZ = (-200, 50), (-50, 50), (5, 12), (100_000_000, 3_000_000_000)


class Reception(msgspec.Struct, frozen=True, gc=False):
    """How one gateway says that it heard an uplink. What it didn't say is None.

    Attributes:
        gateway: its EUI, in 16 hex digits.
        rssi, snr: in dBm and dB.
        frequency: in Hz.
    """

    gateway: str
    rssi: float | None
    snr: float | None
    sf: int | None
    frequency: int | None

    @classmethod
    def of(cls, eui: int, rssi: object, snr: object, sf: object, hertz: object) -> Self:
        """From whatever a gateway has sent. A value that is no plausible number becomes None."""
        sf, hertz = _within(sf, *_SF), _within(hertz, *_HERTZ)
        return cls(
            gateway=f"{eui:016x}",
            rssi=_within(rssi, *_RSSI),
            snr=_within(snr, *_SNR),
            sf=None if sf is None else round(sf),
            frequency=None if hertz is None else round(hertz),
        )

    @property
    def strength(self) -> tuple[float, float]:
        """A key that sorts receptions from the worst to the best: by SNR, and then by RSSI."""
        return (
            _SNR[0] if self.snr is None else self.snr,
            _RSSI[0] if self.rssi is None else self.rssi,
        )


class Report(NamedTuple):
    reception: Reception
    uplink: bytes
    asks_for_answer: bool


def best_first(receptions: Iterable[Reception]) -> tuple[Reception, ...]:
    return tuple(sorted(receptions, key=lambda one: (one.strength, one.gateway), reverse=True))


def is_report(datagram: bytes) -> bool:
    return datagram.startswith(REQUEST) and len(datagram) >= _SHORTEST


def pack_report(report: Report) -> bytes:
    eui, rssi, snr, sf, hertz = msgspec.structs.astuple(report.reception)
    levels = (_UNKNOWN_DB if db is None else round(db * _STEPS_A_DB) for db in (rssi, snr))
    fields = report.asks_for_answer, int(eui, 16), *levels, sf or 0, hertz or 0
    return HEADER.pack(REQUEST, VERSION, *fields) + report.uplink


def read_report(datagram: bytes) -> Report:
    """Read a datagram that `is_report`. Its uplink is not checked. Raises DatagramError."""
    _, version, asks, eui, rssi, snr, sf, hertz = HEADER.unpack_from(datagram)
    if version != VERSION or len(datagram) > MAX_DATAGRAM:
        raise DatagramError(Drop.MALFORMED, "no request, and no reception report", "version", 1)
    reception = Reception.of(eui, rssi / _STEPS_A_DB, snr / _STEPS_A_DB, sf, hertz)
    return Report(reception, datagram[HEADER.size :], asks)


def _within(value: object, least: float, most: float) -> float | None:
    # JSON's true and false are no numbers, although Python's are.
    if isinstance(value, int | float) and not isinstance(value, bool) and least <= value <= most:
        return round(float(value), 2)
    return None
