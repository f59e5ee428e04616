"""What the live page shows of a station, gathered round by round."""

from collections import deque
from collections.abc import Callable
from dataclasses import asdict
from itertools import islice
from typing import NamedTuple, Protocol

import msgspec

from commonack.ids import format_device
from commonack.incidents import meaning
from commonack.net.addresses import format_source
from commonack.options.station import StationConfig
from commonack.wire.frame import HEADER_BYTES, read_frame
from commonack_basestation.core.diagnosis import Diagnosis
from commonack_basestation.core.station import Station
from commonack_basestation.core.values import ClosedRound
from commonack_basestation.deny_list import DenyList
from commonack_basestation.page.recent import Discards, HeardUplinks
from commonack_basestation.page.search import DeviceSearch, describe

MAX_POINTS = 300
# A point covers whole rounds, and about this many seconds if the rounds are short.
_POINT_SECONDS = 0.95

# The format of `state`. A page that a station of another version has served reloads itself.
VERSION = 1
_SHOWN_SENDERS = 5
# The three flags of a frame's first byte, from the highest bit down.
_FLAGS = "downlink", "segmented", "short tag"


class ChartSample(msgspec.Struct, gc=False):
    """One point of each chart, for some rounds up to `time`.

    The counts are means for a round, but `delivered` is for a second. The false-positive rate is
    the highest of any round, and the probability of sending the lowest.
    """

    time: float
    received: float = 0
    decoded: float = 0
    k: float = 0
    false_positive_rate: float = 0
    delivered: float = 0
    send_probability: float = 1


class Charts:
    """The latest points of the charts, and the rounds that will make the next."""

    def __init__(self, now: float) -> None:
        self.points: deque[ChartSample] = deque(maxlen=MAX_POINTS)
        self._rounds, self._sums = 0, ChartSample(time=now)

    def observe(self, closed: ClosedRound, delivered: int, now: float) -> None:
        """`delivered` is the number of messages that were handed on since the last round."""
        sums = self._sums
        self._rounds += 1
        sums.received += closed.received
        sums.decoded += len(closed.decoded)
        sums.k += closed.k
        sums.delivered += delivered
        sums.false_positive_rate = max(sums.false_positive_rate, closed.false_positive_rate)
        sums.send_probability = min(sums.send_probability, closed.send_probability)
        if (seconds := now - sums.time) >= _POINT_SECONDS:
            sums.received /= self._rounds
            sums.decoded /= self._rounds
            sums.k /= self._rounds
            sums.delivered /= seconds
            sums.time = now
            self.points.append(sums)
            self._rounds, self._sums = 0, ChartSample(time=now)


class FrameField(NamedTuple):
    """One field of a frame, for people. `part` is header, payload or tag."""

    part: str
    name: str
    bits: int
    value: str
    meaning: str


def fields_of(datagram: bytes, scheme: str) -> list[FrameField]:
    """A frame's fields, in their order on the wire. The payload and the tag show only a length."""
    header, payload = read_frame(datagram)
    flags = f"{datagram[0] >> 3 & 7:03b}"
    names = [name for name, bit in zip(_FLAGS, flags, strict=True) if bit == "1"]
    rows = [
        ("Version", 2, "1", "The wire format"),
        ("Flags", 3, flags, ", ".join(names).capitalize()),
        ("Scheme", 3, f"{header.scheme}, {scheme}", "How the payload encodes the ACKs"),
        ("Round", 40, str(header.round), "The round that it closes"),
        ("K", 14, str(header.k), "The uplinks that it acknowledges"),
        ("Variant", 6, str(header.variant), "A choice that the scheme has made"),
        ("Round length", 12, f"{header.round_ms} ms", "Devices set their clocks by it"),
    ]
    if header.segments > 1:
        place = f"{header.segment + 1} of {header.segments}"
        bits = 8 * (len(datagram) - HEADER_BYTES - len(payload) - header.tag_bytes)
        rows.append(("Segment", bits, place, "Each device reads only one"))
    share = f"{8 * len(payload) / header.k:.1f} bits an ACK" if header.k else "no ACK"
    payload_row = "Payload", 8 * len(payload), share, "The B bits that each device tests"
    tag_row = "Tag", 8 * header.tag_bytes, "AES-CMAC", "Shows that it is of this network"
    return [
        *(FrameField("header", *row) for row in rows),
        FrameField("payload", *payload_row),
        FrameField("tag", *tag_row),
    ]


class WatchedStation(Protocol):
    """What the page reads of a BaseStation."""

    address: str
    group: str | None
    rounds: int

    @property
    def delivered(self) -> int: ...


class StationView:
    """The page's view of a station. Its memory is bounded, and it shows no key and no message.

    `fleet_uplinks` says that some fleets have uplink models of their own.

    Attributes:
        on_new_verdict: is called when a trouble has started or ended.
    """

    def __init__(
        self,
        station: WatchedStation,
        problems: Callable[[], list[str]],
        core: Station,
        diagnosis: Diagnosis,
        denied: DenyList,
        config: StationConfig,
        clock: Callable[[], float],
        *,
        fleet_uplinks: bool = False,
    ) -> None:
        self._now = clock
        self._station = station
        self._problems = problems
        self._diagnosis, self._period = diagnosis, core.period
        self._settings = asdict(config)
        if fleet_uplinks:
            self._settings["uplink"] = f"differs by fleet; the top level has {config.uplink}"
        self._started = self._now()
        self._charts, self._heard = Charts(self._started), HeardUplinks()
        self.discards = Discards(self._now, lambda: core.open_round)
        self.search = DeviceSearch(core, denied, self._heard, self.discards, self._now)
        self.on_new_verdict: Callable[[], None] = lambda: None
        self._reasons: list[str] = []
        self._frame = b""
        self._delivered = 0
        # Each incident's count, and when that last rose.
        self._incidents: dict[str, tuple[int, float]] = {}

    def observe(self, closed: ClosedRound, incidents: dict[str, int]) -> None:
        now, delivered = self._now(), self._station.delivered
        self._charts.observe(closed, delivered - self._delivered, now)
        self._heard.observe(closed, now)
        self._frame, self._delivered = closed.frames[0], delivered
        for name, count in incidents.items():
            if count != self._incidents.get(name, (0, 0))[0]:
                self._incidents[name] = count, now
        if (reasons := list(self._diagnosis.troubles)) != self._reasons:
            self._reasons = reasons
            self.on_new_verdict()

    def state(self, points: int) -> dict[str, object]:
        """All that changes, with the latest `points` of the charts."""
        now, quiet_rounds = self._now(), self._diagnosis.quiet_rounds
        addresses = {"listen": self._station.address, "group": self._station.group}
        return {
            "version": VERSION,
            "now": now,
            "uptime": now - self._started,
            "settings": self._settings | addresses,
            "problems": self._problems(),
            "troubles": list(self._diagnosis.troubles.values()),
            "quiet_for": None if quiet_rounds is None else quiet_rounds * self._period,
            "rounds": self._station.rounds,
            "delivered": self._delivered,
            "points": list(islice(reversed(self._charts.points), points)),
            "incidents": [
                (name, count, now - time, meaning(name))
                for name, (count, time) in self._incidents.items()
            ],
            "senders": self._senders(now),
            "frame": fields_of(self._frame, self._settings["scheme"]) if self._frame else [],
            # Only a run knows the devices' outcomes, and its own server fills them in.
            "outcomes": None,
        }

    def _senders(self, now: float) -> list[dict[str, object]]:
        """The latest senders of discarded datagrams, from each of the two tables."""
        return [
            {
                "device": None if discard.device is None else f"0x{format_device(discard.device)}",
                "address": format_source(discard.source),
                "count": discard.count,
                "age": now - discard.time,
                "text": describe(discard),
                "unverified": table is self.discards.unverified,
            }
            for table in (self.discards.authentic, self.discards.unverified)
            for discard in islice(reversed(table.values()), _SHOWN_SENDERS)
        ]
