"""The data that the HTML report shows of a trial."""

from collections import Counter
from dataclasses import dataclass
from typing import Self

import msgspec

from commonack.files import log
from commonack.ids import device_of
from commonack_lab.results.summary import Result, Summary
from commonack_lab.results.trials import Trial

_NOT_SETTINGS = {"source", "n", "version", "listen", "group", "file_digest", "poisson"}


@dataclass(frozen=True)
class Details:
    """An extract of a trial for the report, small enough to keep after the trial is discarded.

    `settings` has the values that each option had in the logs, which may differ by process.
    `decoded` and `acknowledged` count uplinks in each round. `acked` and `gave_up` count messages
    by their number of transmissions.
    """

    summary: Summary
    settings: dict[str, list[object]]
    devices: int
    agents: int
    decoded: list[int]
    acknowledged: list[int]
    acked: Counter[int]
    gave_up: Counter[int]

    @classmethod
    def of(cls, result: Result) -> Self:
        summary, trial = result
        rounds = _rounds_in_order(trial)
        return cls(
            summary=summary,
            settings=_settings(trial),
            devices=len({device_of(outcome.message) for outcome in trial.outcomes}),
            agents=len(trial.agents),
            decoded=[round.decoded for round in rounds],
            acknowledged=[round.k for round in rounds],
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


def _settings(trial: Trial) -> dict[str, list[object]]:
    records: list[msgspec.Struct] = [trial.settings]
    for agent in trial.agents:
        if isinstance(agent.start, log.AgentStarted):
            records += filter(None, [agent.start, agent.start.poisson])
    values: dict[str, set[object]] = {}
    for record in records:
        for name, value in msgspec.structs.asdict(record).items():
            if value and name not in _NOT_SETTINGS:
                values.setdefault(name, set()).add(value)
    return {name: sorted(found, key=str) for name, found in values.items()}
