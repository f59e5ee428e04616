"""The data that the HTML report shows of a trial."""

from bisect import bisect_right
from collections import Counter
from dataclasses import dataclass
from itertools import accumulate
from typing import Self

import msgspec
import numpy as np

from commonack.files import log
from commonack.ids import ROUNDS, device_of
from commonack_lab.results.summary import Result, Summary
from commonack_lab.results.trials import Trial

_NOT_SETTINGS = {"source", "n", "version", "listen", "group", "file_digest", "traffic"}
_NOT_SETTINGS |= {"poisson", "periodic"}
_DELAY_BINS = 50


@dataclass(frozen=True)
class Details:
    """An extract of a trial for the report, small enough to keep after the trial is discarded.

    `settings` has the values that each option had in the logs, which may differ by process.
    `decoded` and `acknowledged` count uplinks in each round. `acked` and `gave_up` count messages
    by their number of transmissions. `backlog` counts the unsettled messages in each round, and
    `delays` is a histogram, as (counts, edges). Both are empty if the logs have no delays.
    An entry of a list by round stands for as many rounds as `lengths` says: 1, or a skipped run.
    """

    summary: Summary
    settings: dict[str, list[object]]
    devices: int
    agents: int
    lengths: list[int]
    decoded: list[int]
    acknowledged: list[int]
    backlog: list[int]
    send_probabilities: list[float]
    delays: tuple[list[int], list[float]]
    acked: Counter[int]
    gave_up: Counter[int]

    @classmethod
    def of(cls, result: Result) -> Self:
        summary, trial, delays = result
        rounds, lengths = _with_skipped(trial, _rounds_in_order(trial))
        return cls(
            summary=summary,
            settings=_settings(trial),
            devices=len({device_of(outcome.message) for outcome in trial.outcomes}),
            agents=len(trial.agents),
            lengths=lengths,
            decoded=[round.decoded for round in rounds],
            acknowledged=[round.k for round in rounds],
            backlog=_backlog(trial, rounds, lengths),
            send_probabilities=[round.send_probability for round in rounds],
            delays=_histogram(delays),
            acked=Counter(o.transmissions for o in trial.outcomes if o.outcome == "acked"),
            gave_up=Counter(o.transmissions for o in trial.outcomes if o.outcome != "acked"),
        )


def _rounds_in_order(trial: Trial) -> list[log.RoundClosed]:
    """The rounds from the first uplink to the last, in order across the station's restarts."""
    runs = [sorted(station.rounds.values(), key=lambda r: r.n) for station in trial.stations]
    runs = sorted((run for run in runs if run), key=lambda run: run[0].time)
    rounds = [round for run in runs for round in run]
    busy = [index for index, round in enumerate(rounds) if round.received]
    return rounds[busy[0] : busy[-1] + 1] if busy else rounds


def _with_skipped(
    trial: Trial, played: list[log.RoundClosed]
) -> tuple[list[log.RoundClosed], list[int]]:
    """The rounds with an entry for each run of skipped ones, and the length of each entry."""
    skipped = {round: n for station in trial.stations for round, n in station.skipped.items()}
    rounds, lengths = [], []
    for closed in played:
        rounds.append(closed)
        lengths.append(1)
        if skipped.get(closed.round):
            rounds.append(msgspec.structs.replace(closed, round=(closed.round + 1) % ROUNDS))
            lengths.append(skipped[closed.round])
    return rounds, lengths


def _backlog(trial: Trial, rounds: list[log.RoundClosed], lengths: list[int]) -> list[int]:
    """For each round, the messages that had arrived at their devices and were unsettled in it."""
    places = {closed.round: place for place, closed in enumerate(rounds)}
    ends = list(accumulate(lengths))
    period, changes = trial.settings.round_ms / 1000, np.zeros(len(rounds) + 1, int)
    for outcome in trial.outcomes:
        if outcome.delay_s is not None and outcome.settled_after in places:
            last = places[outcome.settled_after or 0]
            changes[bisect_right(ends, ends[last] - max(round(outcome.delay_s / period), 1))] += 1
            changes[last + 1] -= 1
    return changes.cumsum()[:-1].tolist() if changes.any() else []


def _histogram(delays: list[float]) -> tuple[list[int], list[float]]:
    if not delays:
        return [], []
    counts, edges = np.histogram(delays, _DELAY_BINS, (0, max(delays) or 1))
    return counts.tolist(), edges.tolist()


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
