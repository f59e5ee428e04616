"""Splitting a ledger into trials: the messages sent under one set of station settings."""

from dataclasses import dataclass, field

import msgspec

from commonack.errors import InputError
from commonack.files import log
from commonack.ids import ROUNDS, SAME_START, distance
from commonack_lab.results.ledger import Ledger, Process


@dataclass
class Trial:
    """It has several stations if one was restarted.

    `unjudged` counts acknowledged messages that are not in `outcomes`, because no station's log
    covers their round. `confirmed` names those in `outcomes` that were acknowledged under repair.
    """

    settings: log.StationStarted
    stations: list[Process] = field(default_factory=list)
    agents: set[Process] = field(default_factory=set)
    outcomes: list[log.MessageSettled] = field(default_factory=list)
    unjudged: int = 0
    confirmed: set[str] = field(default_factory=set)


def split_trials(ledger: Ledger) -> list[Trial]:
    """The trials that devices took part in. Raises InputError if one side has no log."""
    trials: dict[bytes, Trial] = {}
    owners: dict[int, tuple[Trial, Process]] = {}
    agents = []
    for process in ledger.processes.values():
        if isinstance(process.start, log.StationStarted):
            settings = msgspec.structs.replace(process.start, source="", n=0, listen="", group="")
            trial = trials.setdefault(msgspec.json.encode(settings), Trial(settings))
            trial.stations.append(process)
            owners.update(dict.fromkeys(process.rounds, (trial, process)))
        elif process.rounds:
            raise InputError("a station's log lacks its first line, which holds its settings")
        elif process.start or process.outcomes:
            agents.append(process)
    if not trials:
        raise InputError("there is no station's log among these; add the one from its --log")
    if not agents:
        raise InputError("there is no device's log among these; add the ones from their --log")

    for agent in agents:
        # Round numbers start at random, so a round identifies its station.
        rounds = (outcome.round for outcome in agent.outcomes if outcome.round is not None)
        trial = _nearest(list(trials.values()), next(rounds, None))
        trial.agents.add(agent)
        for outcome in agent.outcomes:
            judged = outcome.outcome != "acked"
            if outcome.round is not None and outcome.round in owners:
                trial, station = owners[outcome.round]
                trial.agents.add(agent)
                judged = judged or _has_rounds_of(station, outcome)
            if judged:
                trial.outcomes.append(outcome)
                if agent.repairs and outcome.outcome == "acked":
                    trial.confirmed.add(outcome.message)
            else:
                trial.unjudged += 1
    for trial in trials.values():
        if len(trial.agents) > 1:
            trial.outcomes = _once_each(trial.outcomes)
    return [trial for trial in trials.values() if trial.agents]


def _has_rounds_of(station: Process, outcome: log.MessageSettled) -> bool:
    """Whether its log shows what became of a message, although it may be one of several parts."""
    assert outcome.round is not None
    first = outcome.round if outcome.first_round is None else outcome.first_round
    # The message may have arrived in a round that only an earlier part has.
    cut = first not in station.rounds and 0 < distance(outcome.round, first, ROUNDS) < SAME_START
    return station.has_whole_round(outcome.round) and not (cut and station.has_gaps)


def _once_each(outcomes: list[log.MessageSettled]) -> list[log.MessageSettled]:
    """An agent that is killed just after it settles a message resumes it, and settles it again."""
    best: dict[str, log.MessageSettled] = {}
    for outcome in outcomes:
        if outcome.message not in best or outcome.outcome == "acked":
            best[outcome.message] = outcome
    return list(best.values())


def _nearest(trials: list[Trial], round: int | None) -> Trial:
    def gap(trial: Trial) -> int:
        firsts = [next(iter(station.rounds)) for station in trial.stations if station.rounds]
        if round is None or not firsts:
            # An agent that sent nothing most likely belongs to a station that has none yet.
            return ROUNDS + len(trial.agents)
        return min(abs(distance(round, first, ROUNDS)) for first in firsts)

    return min(trials, key=gap)
