"""What the HTML report keeps of each trial. report_page.py draws the page from that."""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import Self

import msgspec

from commonack.files.channel_option import has_contention
from commonack_lab.results.scratch import Totals
from commonack_lab.results.summary import UNNAMED, Result, TrialSummary
from commonack_lab.results.trials import AgentGroup, Trial

# A longer run is drawn as this many spans of rounds, each with its mean and its extremes.
_MOST_POINTS = 400
_DELAY_BINS = 50
# The fields of the logs' first records that the table of settings leaves out.
_NOT_SETTINGS = {
    "source",
    "n",
    "version",
    "listen",
    "group",
    "file_digest",
    "traffic",
    "poisson",
    "periodic",
    "fleet",
    "fleets",
}
# The settings of an agent's load that add up to its fleet's.
ADDITIVE_SETTINGS = ("devices", "arrivals", "senders")
# The values that each option had in the logs, which may differ by process.
LoggedSettings = dict[str, list[object]]


class RoundSeries:
    """A value for each round from index `first` up to `end`, reduced to what a plot can show.

    The rounds are divided into spans, and each span is one point. A span without a value is NaN.

    Attributes:
        width: the rounds in each span.
        lows, highs: each span's extremes.
    """

    def __init__(self, first: int, end: int) -> None:
        self._first, self._rounds = first, end - first
        self.width = max(math.ceil(self._rounds / _MOST_POINTS), 1)
        points = math.ceil(self._rounds / self.width)
        self.lows, self.highs = [math.nan] * points, [math.nan] * points
        self._sums, self._lengths = [0.0] * points, [0] * points

    @property
    def means(self) -> list[float]:
        pairs = zip(self._sums, self._lengths, strict=True)
        return [total / length if length else math.nan for total, length in pairs]

    def add(self, first: int, end: int, value: float) -> None:
        """Give the rounds from index `first` up to `end` this value."""
        at, end = max(first - self._first, 0), min(end - self._first, self._rounds)
        while at < end:
            point = at // self.width
            length = min(end, (point + 1) * self.width) - at
            # Any comparison with NaN is false, so the first value replaces it.
            self.lows[point] = min(value, self.lows[point])
            self.highs[point] = max(value, self.highs[point])
            self._sums[point] += value * length
            self._lengths[point] += length
            at += length


@dataclass(frozen=True)
class Details:
    """An extract of a trial for the report, small enough to keep after the trial is discarded.

    Attributes:
        fleet_settings: each fleet's settings, with the load of all its agents together.
        rounds: the number of rounds from the first uplink to the last.
        decoded, acknowledged: the number of such uplinks in each round.
        backlog: the unsettled messages in each round, or None if the logs have no delays.
        delays: a histogram, as its counts and its edges. Both are empty if there are no delays.
        acked, gave_up: the messages, by their number of transmissions.
    """

    summary: TrialSummary
    settings: LoggedSettings
    fleet_settings: dict[str, LoggedSettings]
    devices: int
    agents: int
    rounds: int
    decoded: RoundSeries
    acknowledged: RoundSeries
    backlog: RoundSeries | None
    send_probabilities: RoundSeries
    delays: tuple[list[int], list[float]]
    acked: Counter[int]
    gave_up: Counter[int]

    @classmethod
    def of(cls, result: Result) -> Self:
        summary, trial = result
        first, end = _busy_range(trial)
        decoded, acknowledged, probabilities = (RoundSeries(first, end) for _ in range(3))
        for (index, closed), (following, _) in pairwise(chain(trial.timeline, [(end, None)])):
            assert closed is not None
            # The simulator logs only the first of a run of idle rounds.
            until = index + 1 if closed.received else following
            decoded.add(index, until, closed.decoded)
            acknowledged.add(index, until, closed.k)
            probabilities.add(index, until, closed.send_probability)
        return cls(
            summary=summary,
            settings=_settings(trial, trial),
            fleet_settings={name or UNNAMED: _fleet_settings(trial, name) for name in trial.fleets},
            devices=len(trial.counts.devices),
            agents=len(trial.agents),
            rounds=end - first,
            decoded=decoded,
            acknowledged=acknowledged,
            backlog=_backlog(trial.counts.backlog_changes, first, end),
            send_probabilities=probabilities,
            delays=_histogram(trial.counts.delays),
            acked=trial.counts.acked,
            gave_up=trial.counts.gave_up,
        )


def _busy_range(trial: Trial) -> tuple[int, int]:
    """The index of the first round with an uplink, and the index after the last such round."""
    busy = (index for index, closed in trial.timeline if closed.received)
    first = next(busy, None)
    if first is None:
        return 0, trial.timeline.length
    return first, max(busy, default=first) + 1


def _backlog(changes: Totals, first: int, end: int) -> RoundSeries | None:
    """For each round, the messages that had arrived at their devices and were unsettled in it."""
    series = RoundSeries(first, end)
    unsettled, since = 0, None
    for index, change in changes:
        series.add(first if since is None else since, index, unsettled)
        unsettled += change
        since = index
    if since is None:
        return None
    series.add(since, end, 0)
    return series


def _histogram(delays: Totals) -> tuple[list[int], list[float]]:
    longest = max((delay for delay, _ in delays), default=None)
    if longest is None:
        return [], []
    counts = [0] * _DELAY_BINS
    # If every delay is 0, the bins span one second.
    width = longest / _DELAY_BINS or 1 / _DELAY_BINS
    for delay, count in delays:
        counts[min(int(delay / width), _DELAY_BINS - 1)] += count
    return counts, [width * edge for edge in range(_DELAY_BINS + 1)]


def _settings(trial: Trial, group: AgentGroup) -> LoggedSettings:
    records: list[msgspec.Struct] = [trial.settings]
    for start in group.agent_settings:
        records += [record for record in (start, start.poisson, start.periodic) if record]
    values: dict[str, set[object]] = {}
    for record in records:
        for name, value in msgspec.structs.asdict(record).items():
            if value and name not in _NOT_SETTINGS:
                values.setdefault(name, set()).add(value)
    return {name: sorted(found, key=str) for name, found in values.items()}


def _fleet_settings(trial: Trial, name: str | None) -> LoggedSettings:
    fleet = trial.fleets[name]
    settings = _settings(trial, fleet)
    loads = [start.poisson or start.periodic for start in fleet.agent_settings]
    for option in ADDITIVE_SETTINGS:
        if total := math.fsum(getattr(load, option, None) or 0 for load in loads):
            settings[option] = [float(f"{total:.12g}")]
    if own := (trial.settings.fleets or {}).get(name or UNNAMED):
        shared = trial.settings.uplink
        settings["uplink"] = [
            f"{shared}, then {own.uplink}" if has_contention(shared) else own.uplink
        ]
    return settings | {"agents": [len(fleet.agents)]}
