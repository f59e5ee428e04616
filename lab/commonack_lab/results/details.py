"""The data that the HTML report shows of a trial."""

from collections import Counter
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import Self

import msgspec

from commonack_lab.results.ledger.scratch import Totals
from commonack_lab.results.series import RoundSeries
from commonack_lab.results.summary import Result, TrialSummary
from commonack_lab.results.trials import Trial

_NOT_SETTINGS = {"source", "n", "version", "listen", "group", "file_digest", "traffic"}
_NOT_SETTINGS |= {"poisson", "periodic"}
_DELAY_BINS = 50


@dataclass(frozen=True)
class Details:
    """An extract of a trial for the report, small enough to keep after the trial is discarded.

    `settings` has the values that each option had in the logs, which may differ by process.
    `rounds` counts from the first uplink to the last. `decoded` and `acknowledged` count each
    one's uplinks. `acked` and `gave_up` count messages by their number of transmissions.
    `backlog` counts the unsettled messages in each round, and `delays` is a histogram, as (counts,
    edges). If the logs have no delays, the one is None and the other empty.
    """

    summary: TrialSummary
    settings: dict[str, list[object]]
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
        first, end = _busy_places(trial)
        decoded, acknowledged, probabilities = (RoundSeries(first, end) for _ in range(3))
        for (place, closed), (following, _) in pairwise(chain(trial.timeline, [(end, None)])):
            assert closed is not None
            # The simulator logs only the first of a run of idle rounds.
            until = place + 1 if closed.received else following
            decoded.add(place, until, closed.decoded)
            acknowledged.add(place, until, closed.k)
            probabilities.add(place, until, closed.send_probability)
        return cls(
            summary=summary,
            settings=_settings(trial),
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


def _busy_places(trial: Trial) -> tuple[int, int]:
    """The place of the first round with an uplink, and the one after the last."""
    busy = (place for place, closed in trial.timeline if closed.received)
    if (first := next(busy, None)) is None:
        return 0, trial.timeline.length
    return first, max(busy, default=first) + 1


def _backlog(changes: Totals, first: int, end: int) -> RoundSeries | None:
    """For each round, the messages that had arrived at their devices and were unsettled in it."""
    series, unsettled, since = RoundSeries(first, end), 0, None
    for place, change in changes:
        series.add(first if since is None else since, place, unsettled)
        unsettled, since = unsettled + change, place
    if since is None:
        return None
    series.add(since, end, 0)
    return series


def _histogram(delays: Totals) -> tuple[list[int], list[float]]:
    longest = max((delay for delay, _ in delays), default=None)
    if longest is None:
        return [], []
    counts, width = [0] * _DELAY_BINS, longest / _DELAY_BINS or 1 / _DELAY_BINS
    for delay, count in delays:
        counts[min(int(delay / width), _DELAY_BINS - 1)] += count
    return counts, [width * edge for edge in range(_DELAY_BINS + 1)]


def _settings(trial: Trial) -> dict[str, list[object]]:
    records: list[msgspec.Struct] = [trial.settings]
    for start in trial.agent_settings:
        records += filter(None, [start, start.poisson, start.periodic])
    values: dict[str, set[object]] = {}
    for record in records:
        for name, value in msgspec.structs.asdict(record).items():
            if value and name not in _NOT_SETTINGS:
                values.setdefault(name, set()).add(value)
    return {name: sorted(found, key=str) for name, found in values.items()}
