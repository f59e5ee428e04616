"""What a station reports of each round: its log records, its metrics, and its warnings."""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping

from msgspec import UNSET

from commonack.channels import Channel, UplinkOfFleets
from commonack.errors import Drop
from commonack.files.log import (
    VERSION,
    FleetLink,
    MessagesDecoded,
    Record,
    RoundClosed,
    StationStarted,
)
from commonack.ids import format_device, format_message
from commonack.incidents import explain_lateness, fitting_round_ms
from commonack.net.addresses import SocketAddress, format_source
from commonack.net.status import Histogram, Metric
from commonack.options.station import StationConfig
from commonack.problems import LimitedWarnings
from commonack_basestation.core.diagnosis import OVERLOADS, REASONS, Trouble
from commonack_basestation.core.values import ClosedRound, Reject

# Keeps a line far below 16 KiB, where Docker's log drivers split it.
_MESSAGES_PER_LINE = 100

_SECONDS_BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5)
_COUNTERS = {
    "rounds": "Rounds closed.",
    "rounds_barred": "Those after which devices were told to thin out.",
    "unresolved_slots": "Slots of aloha or irsa that held a collision when decoding ended.",
    "uplinks_received": "Authentic uplinks that came in their round.",
    "uplinks_erased": "Those that the uplink model erased.",
    "uplinks_refused": "Those that the store or the output had no room for, and changed copies.",
    "uplinks_decoded": "The rest.",
    "uplinks_empty": "Decoded uplinks that only asked about earlier messages.",
    "uplinks_duplicate": "Decoded uplinks with a message that the station remembered.",
    "uplinks_polling": "Decoded polls and confirmations, which serve downlink messages.",
    "uplinks_with_gap": "Decoded uplinks that asked about a message that the station lacks.",
    "uplinks_acknowledged": "Decoded uplinks that a frame was built from.",
}


def start_record(
    config: StationConfig, uplink: Channel, listen: str = "", group: str = ""
) -> StationStarted:
    fleets = {}
    if isinstance(uplink, UplinkOfFleets):
        for (name, spec, devices), channel in uplink.fleets:
            ends = format_device(devices[0]), format_device(devices[-1])
            fleets[name] = FleetLink(spec, channel.file_digest, ends)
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
        fleets=fleets or UNSET,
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
        empty=len(closed.decoded) - len(names),
        unresolved_slots=closed.unresolved_slots,
        send_probability=closed.send_probability,
        polls=closed.polls or UNSET,
    )
    for start in range(0, len(names), _MESSAGES_PER_LINE):
        yield MessagesDecoded(closed.round, names[start : start + _MESSAGES_PER_LINE])


class RoundMetrics:
    """Counters and histograms over all the rounds closed so far."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._k = Histogram(0, 1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000, 10_000, 20_000)
        self._fp = Histogram(1e-9, 1e-6, 1e-5, 1e-4, 0.001, 0.003, 0.01, 0.03, 0.1, 0.25, 0.5)
        self._encoding, self._closing = Histogram(*_SECONDS_BUCKETS), Histogram(*_SECONDS_BUCKETS)
        self._last_k = 0
        self._last_fp = 0.0
        self._send_probability = 1.0

    def observe(self, closed: ClosedRound, seconds: float) -> None:
        """Record a round. `seconds` is the time from its deadline until its last frame was sent."""
        decoded = len(closed.decoded)
        self._counts.update(
            rounds=1,
            rounds_barred=1 if closed.send_probability < 1 else 0,
            unresolved_slots=closed.unresolved_slots,
            uplinks_received=closed.received,
            uplinks_erased=closed.received - closed.refused - decoded,
            uplinks_refused=closed.refused,
            uplinks_decoded=decoded,
            uplinks_empty=closed.empty,
            uplinks_duplicate=decoded - closed.empty - closed.polls - len(closed.messages),
            uplinks_polling=closed.polls,
            uplinks_with_gap=closed.gaps,
            uplinks_acknowledged=closed.k - closed.notices,
        )
        self._k.observe(closed.k)
        self._fp.observe(closed.false_positive_rate)
        self._encoding.observe(closed.encoding_seconds)
        self._closing.observe(seconds)
        self._last_k, self._last_fp = closed.k, closed.false_positive_rate
        self._send_probability = closed.send_probability

    def snapshot(self, troubles: Collection[str]) -> list[Metric]:
        by_reason = {reason: int(reason in troubles) for reason in REASONS}
        by_round = {
            "k": ("K", self._k),
            "false_positive_rate": ("The false-positive rate of the worst frame", self._fp),
            "encoding_seconds": ("The time to build the frames", self._encoding),
            "closing_seconds": ("The time from the deadline to the last frame", self._closing),
        }
        return [
            *(Metric(f"station_{n}_total", help, self._counts[n]) for n, help in _COUNTERS.items()),
            *(
                Metric(f"station_round_{name}", f"{what}, by round.", histogram.snapshot())
                for name, (what, histogram) in by_round.items()
            ),
            Metric("station_k", "The last round's K.", self._last_k),
            Metric("station_false_positive_rate", "The last round's, at worst.", self._last_fp),
            Metric("station_send_probability", "The last announced, or 1.", self._send_probability),
            Metric("station_network_trouble", "1 while the network has this trouble.", by_reason),
        ]


class RoundWarnings:
    """Warns of the network's troubles, faulty devices, barring and lateness, at a bounded rate."""

    def __init__(self, period: float, explain: Callable[[Reject], str]) -> None:
        self._period = period
        self._explain = explain
        # Each topic has its own limit, so that neither junk nor many faulty devices hide the rest.
        self._about_devices, self._about_load = LimitedWarnings(), LimitedWarnings()
        self._about_rejects: defaultdict[Drop, LimitedWarnings] = defaultdict(LimitedWarnings)
        self._about_troubles = LimitedWarnings()
        # The troubles that have been warned of, and have not ended.
        self._announced: dict[str, Trouble] = {}
        self._suggested_ms = 0

    def note_troubles(self, troubles: Mapping[str, Trouble], now: float) -> None:
        """Warn of each trouble when it starts, and say when it has ended."""
        for reason in self._announced.keys() - troubles.keys():
            title = self._announced.pop(reason).title
            logging.getLogger("commonack").info('this has ended: "%s"', title)
        for reason, trouble in troubles.items():
            if reason not in self._announced and self._about_troubles.allows(reason, now):
                self._about_troubles.warn(reason, str(trouble), now)
                self._announced[reason] = trouble

    def end_round(self, closed: ClosedRound, late_s: float | None, now: float) -> None:
        """`late_s` is the worst lateness of an uplink so far, if it has been measured."""
        self._warn_of_devices(closed, now)
        self._warn_of_a_reject(closed.rejects, now)
        if closed.overloaded:
            text = f"{OVERLOADS[closed.overloaded]}, so devices are told to thin out"
            self._about_load.warn(closed.overloaded, text, now)
        if late_s is not None:
            fitting_ms = fitting_round_ms(late_s, self._period)
            if fitting_ms > self._suggested_ms:
                self._suggested_ms = fitting_ms
                self._about_load.warn(fitting_ms, explain_lateness(late_s, self._period), now)

    def _warn_of_devices(self, closed: ClosedRound, now: float) -> None:
        for uplink in closed.changed:
            text = (
                f"{_sender(uplink.device, uplink.source)} has sent another payload as the message "
                f"{format_message(uplink.device, uplink.number)}, which is not acknowledged; its "
                "firmware must draw a new random boot at each start"
            )
            self._about_devices.warn(("changed", uplink.device), text, now)
        for uplink in closed.shared:
            text = (
                f"device 0x{format_device(uplink.device)} is sending under two boots at once, so "
                f"two devices have this identifier, one of them at "
                f"{format_source(uplink.source)}; give each its own. Until then, concat and enum "
                "acknowledge neither"
            )
            self._about_devices.warn(("shared", uplink.device), text, now)

    def _warn_of_a_reject(self, rejects: list[Reject], now: float) -> None:
        """Warn of one at most, since explaining it takes time from the round."""
        for reject in rejects:
            limit, device = self._about_rejects[reject.reason], reject.device
            host = format_source(reject.source).rpartition(":")[0]
            subject = host if device is None else device
            if limit.allows(subject, now):
                text = f"{_sender(device, reject.source)} {self._explain(reject)}"
                limit.warn(subject, text, now)
                return


def _sender(device: int | None, source: SocketAddress | None) -> str:
    who = "a sender" if device is None else f"device 0x{format_device(device)}"
    return f"{who} at {format_source(source)}"
