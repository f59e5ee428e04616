"""The record that stations and agents keep for `commonack report` (docs/logs.md)."""

import logging
import os
import secrets
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from typing import Annotated, Literal

from msgspec import UNSET, Meta, Struct, UnsetType

from commonack.channels.rayleigh import MAX_SNR_DB
from commonack.errors import RunError
from commonack.files.appender import JsonLines
from commonack.files.worker import Spool
from commonack.incidents import LOG_ERRORS, occurred
from commonack.problems import JobHealth, warn_of_growth
from commonack.wire import MAX_DATAGRAM
from commonack.wire.frame import MIN_MTU

VERSION = 1
# Every record has this key, so a reader can tell it from a container's other output.
TAG_FIELD = "commonack"

_logger = logging.getLogger("commonack")

# Every number is bounded, so that a reader skips a damaged record rather than compute with it.
Count = Annotated[int, Meta(ge=0, le=2**53)]
Mean = Annotated[float, Meta(ge=1e-6, le=1e6)]
Rate = Annotated[float, Meta(ge=1e-30, le=1)]
Seconds = Annotated[float, Meta(ge=0, le=1e12)]
TotalSeconds = Annotated[float, Meta(ge=0, le=1e18)]
DeviceName = Annotated[str, Meta(pattern=r"^([0-9a-f]{8}){1,2}\Z")]
MessageName = Annotated[str, Meta(pattern=r"^([0-9a-f]{8}){1,2}-[0-9a-f]{10}-[0-9]+\Z")]


class _Record(Struct, tag_field=TAG_FIELD, kw_only=True):
    """The base of all records. `source` names the process, and `n` counts its records from 0."""

    source: str = ""
    n: Count = 0


class FleetLink(Struct, frozen=True):
    """A fleet's own uplink model, and the lowest and the highest device that it applies to."""

    uplink: str
    file_digest: str | None
    devices: tuple[DeviceName, DeviceName]


class FleetPart(Struct, frozen=True):
    """The fleet that a log is of, and its place among its scenario's fleets, from 0.

    A process keeps a log for each of its fleets. `process` is the `source` of its first.
    """

    name: Annotated[str, Meta(pattern=r"^\w[\w-]{0,39}\Z")]
    order: Count
    process: str


class StationStarted(_Record, tag="station"):
    version: int
    listen: str
    group: str
    scheme: str
    ack_bits: Annotated[int, Meta(ge=8, le=2**22, multiple_of=8)]
    tag_bytes: Annotated[int, Meta(ge=4, le=8)]
    round_ms: Count
    max_fp: Rate
    uplink: str
    airtime: str
    hold_fp: Rate | None = None
    mtu: Annotated[int, Meta(ge=MIN_MTU, le=MAX_DATAGRAM)] = MAX_DATAGRAM
    file_digest: str | None = None
    barring: bool = False
    fleets: dict[str, FleetLink] | UnsetType = UNSET


class RoundClosed(_Record, tag="round"):
    """A station's counts for one round.

    Of the `received` authentic uplinks, `decoded` survived the channel model, and the round's
    frames acknowledge `k`. `empty` of the decoded uplinks carried no message. `send_probability`
    is what the station announced after the frames, or 1. `polls` of the empty uplinks were polls or
    confirmations of downlink messages.
    """

    round: Count
    time: float
    received: Count
    decoded: Count
    k: Count
    bits: Count | None = None
    empty: Count = 0
    unresolved_slots: Count = 0
    send_probability: Rate = 1
    polls: Count | UnsetType = UNSET


class RoundsSkipped(_Record, tag="skipped"):
    """The simulator has passed over so many idle `rounds` after `round`. They have no records."""

    round: Count
    rounds: Count


class MessagesDecoded(_Record, tag="decoded"):
    round: Count
    messages: list[MessageName]


class PoissonLoad(Struct, frozen=True):
    """The settings of an agent's random traffic. Exactly one of `arrivals` and `senders` is set."""

    devices: Annotated[int, Meta(ge=1, le=1_000_000)]
    arrivals: Mean | None
    rounds: Count | None
    senders: Mean | None = None

    def __post_init__(self) -> None:
        if (self.arrivals is None) == (self.senders is None):
            raise ValueError("a load has either arrivals or senders")


class PeriodicLoad(Struct, frozen=True):
    """The settings of an agent's traffic under `--period`."""

    devices: Annotated[int, Meta(ge=1, le=1_000_000)]
    period: Annotated[float, Meta(ge=1e-3, le=1e8)]
    rounds: Count | None


class TrafficRead(Struct, frozen=True):
    """How a traffic file was read.

    `skipped` counts the rows or events that were no messages, by kind. `columns` has the file's
    name for each role, such as "time". Logs of earlier releases lack the last three fields.
    """

    format: str
    messages: Count
    devices: Count
    skipped: dict[str, Count]
    notes: list[str]
    warnings: list[str]
    columns: dict[str, str] = {}
    time_unit: str | None = None
    span_s: float | None = None

    def __str__(self) -> str:
        messages = "message" if self.messages == 1 else "messages"
        devices = "device" if self.devices == 1 else "devices"
        parts = [f"{self.messages:,} {messages} from {self.devices:,} {devices}, as {self.format}"]
        if self.skipped:
            kinds = ", ".join(f"{count:,} {kind}" for kind, count in self.skipped.items())
            parts.append(f"skipped events: {kinds}")
        return "; ".join(parts + self.notes)


class AgentStarted(_Record, tag="agent"):
    version: int
    max_tx: Count
    max_fp: Rate
    downlink: str
    airtime: str
    poisson: PoissonLoad | None
    decoded_gain_db: Annotated[float, Meta(ge=0, le=MAX_SNR_DB)] = 0
    file_digest: str | None = None
    # The doubt threshold of repair, or None without repair.
    confirm: Rate | None = None
    backoff: bool = False
    periodic: PeriodicLoad | None = None
    traffic: TrafficRead | None = None
    send_window: Annotated[float, Meta(ge=0.5, le=0.99)] | None = None
    # The next four fields are None or False without a radio model.
    radio: str | None = None
    region: str | None = None
    sf: Annotated[int, Meta(ge=7, le=12)] | None = None
    sleep: bool = False
    distance_m: str | UnsetType = UNSET
    fleet: FleetPart | UnsetType = UNSET


class MessageSettled(_Record, tag="outcome", omit_defaults=True):
    """A message's final outcome at its device.

    `first_round` and `round` are the rounds of its first and last transmissions, if it had any.
    `delay_s` is the time from its arrival at the device until it was settled, and `settled_after`
    is the round of the agent's last frame by then.
    """

    message: MessageName
    outcome: Literal["acked", "gave_up"]
    reason: str | None
    transmissions: Count
    payload_bytes: Count
    first_round: Count | None
    round: Count | None
    empty_uplinks: Count = 0
    resent_in: tuple[Count, ...] = ()
    delay_s: Seconds | None = None
    settled_after: Count | None = None


class IncidentsCounted(_Record, tag="incidents", omit_defaults=True):
    """The total of each kind of incident since the process started.

    `late_s` is the longest that an uplink has come after its round, if a station has measured that.
    """

    counts: dict[str, Count]
    late_s: Seconds | None = None


class RadioMeasured(_Record, tag="radio"):
    """The totals of an agent's radio model, which ran for `seconds`.

    `sending_s` and `listening_s` are summed over its `devices`, and `downlink_s` is the gateway's
    airtime. `losses` counts the uplinks that the gateway didn't decode, by cause.
    """

    devices: Count
    seconds: Seconds
    sending_s: TotalSeconds
    listening_s: TotalSeconds
    downlink_s: Seconds
    losses: dict[str, Count]


class DownlinksMeasured(_Record, tag="downlinks"):
    """The totals of a simulation's downlink messages, with the two options that made them.

    Devices have `received` so many of those `offered`, and have sent `polls`, confirmations
    included. `delivered_after` counts the delivered ones by their delay in rounds.
    """

    rate: Annotated[float, Meta(ge=0, le=1)]
    payload_bytes: Count
    offered: Count
    transmissions: Count
    received: Count
    delivered_after: dict[Count, Count]
    polls: Count


class LorawanFigures(Struct, frozen=True, kw_only=True):
    """What came of a simulation's messages under LoRaWAN. The fields mean what a summary's do."""

    offered: Count
    succeeded: Count
    delivered: Count
    uplinks: Count
    failure_rate: Annotated[float, Meta(ge=0, le=1)] | None
    delay_p50_s: Seconds | None
    delay_p95_s: Seconds | None
    delay_p99_s: Seconds | None
    energy_mj_per_message: TotalSeconds | None
    downlink_duty_cycle: Annotated[float, Meta(ge=0, le=1)] | None


class LorawanMeasured(_Record, tag="lorawan"):
    """The comparison of `--lorawan`, for all messages and for those of each named fleet."""

    total: LorawanFigures
    fleets: dict[str, LorawanFigures]


class Stopped(_Record, tag="stopped"):
    """The last record of a process that shut down cleanly."""


Record = (
    StationStarted
    | RoundClosed
    | RoundsSkipped
    | MessagesDecoded
    | AgentStarted
    | MessageSettled
    | IncidentsCounted
    | RadioMeasured
    | DownlinksMeasured
    | LorawanMeasured
    | Stopped
)
RecordSink = Callable[[Sequence[Record]], None]


class Log:
    """Sets `source` and `n` on one process's records, and passes them to `sink` if there is one.

    Attributes:
        incidents: counts the writes that failed.
    """

    def __init__(self, sink: RecordSink | None) -> None:
        self.incidents: Counter[str] = Counter()
        self._sink = sink
        self.source = secrets.token_hex(6)
        self._written = 0
        self._counts: dict[str, int] = {}

    @property
    def enabled(self) -> bool:
        return self._sink is not None

    def another(self) -> "Log":
        """A log with a source of its own, whose records go where this one's do."""
        return Log(self._sink)

    def write(self, *records: Record) -> None:
        if self._sink is None or not records:
            return
        for record in records:
            record.source, record.n = self.source, self._written
            self._written += 1
        self._sink(records)

    def note_incidents(self, totals: Mapping[str, int], late_s: float | None = None) -> None:
        """Record the totals, and warn of them, if they have changed."""
        counts = occurred(totals)
        if counts != self._counts:
            warn_of_growth(self._counts, counts)
            self._counts = counts
            self.write(IncidentsCounted(counts, late_s))

    def reopen_if_moved(self) -> None:
        """Reopen the log's file if it was rotated. A log without a file does nothing."""

    async def flush(self) -> None:
        """Wait until the records so far are in the log's file, if it has one."""


class _FileLog(Log):
    """A log that a thread writes as JSON lines.

    Neither a failed write nor a slow reader stops the daemon. `report` notices missing records.
    """

    def __init__(self, lines: JsonLines) -> None:
        super().__init__(self._queue)
        self._lines = lines
        self._spool = Spool("log", self._append)
        self._health = JobHealth(
            counts_as=(self.incidents, LOG_ERRORS),
            meanwhile="the log lacks these records, and all else goes on",
            recovery="the log is written again",
            steady_seconds=1,
        )

    def reopen_if_moved(self) -> None:
        self._spool.worker.submit(self._lines.file.reopen_if_moved)

    async def flush(self) -> None:
        await self._spool.flush()

    def close(self) -> None:
        if not self._spool.close(self._lines.file.close):
            _logger.warning("%s takes nothing, so it lacks the last records", self._lines.file.name)

    def _queue(self, records: Sequence[Record]) -> None:
        # The first record holds the settings. Repeat it after each rotation, so that every file can
        # be read on its own.
        if records[0].n == 0:
            self._spool.worker.submit(self._lines.start_with, records[0])
            records = records[1:]
        if not self._spool.put(self._lines.encode(records)):
            self._health.fail(f"too many records wait for {self._lines.file.name}")

    def _append(self, data: bytes) -> None:
        try:
            self._lines.write_encoded(data)
        except RunError as error:
            # A broken pipe ends the process, as it does for any Unix command.
            if isinstance(error.__cause__, BrokenPipeError):
                raise
            self._health.fail(error)
        else:
            self._health.succeed()


@contextmanager
def open_log(path: str | os.PathLike[str] | None, *, exclusive: bool = False) -> Iterator[Log]:
    """A log that appends to `path`; "-" is standard output, and None keeps no record.

    An `exclusive` log is refused if another such log has the file. Raises InputError.
    """
    if path is None:
        yield Log(None)
        return
    with closing(_FileLog(JsonLines(path, urgent=True, exclusive=exclusive))) as log:
        yield log
