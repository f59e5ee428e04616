"""Splitting a ledger into trials: the messages sent under one set of station settings."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import msgspec

from commonack.errors import InputError
from commonack.files import log
from commonack.ids import ROUNDS, SAME_START, distance
from commonack.plugins import get_scheme
from commonack.sizing import Sizing
from commonack_lab.results.ledger import Ledger, Process


@dataclass
class Trial:
    """The processes and message outcomes under one set of station settings.

    A trial has several stations if one was restarted. `unjudged` counts acknowledged messages that
    are not in `outcomes`, because no station's log covers their round. `confirmed` names those in
    `outcomes` that were acknowledged under repair.
    """

    settings: log.StationStarted
    stations: list[Process] = field(default_factory=list)
    agents: set[Process] = field(default_factory=set)
    outcomes: list[log.MessageSettled] = field(default_factory=list)
    unjudged: int = 0
    confirmed: set[str] = field(default_factory=set)

    @property
    def rounds(self) -> Iterator[log.RoundClosed]:
        """The records of all its stations' rounds, in no order."""
        return (round for station in self.stations for round in station.rounds.values())

    @property
    def agent_settings(self) -> list[log.AgentStarted]:
        """The first records of those agents whose logs have one."""
        return [agent.start for agent in self.agents if isinstance(agent.start, log.AgentStarted)]

    def sizing(self, id_bits: int) -> Sizing:
        """The size of the station's frames. Raises InputError for an unknown scheme."""
        s = self.settings
        scheme = get_scheme(s.scheme)
        return Sizing(scheme, s.ack_bits, s.max_fp, s.hold_fp, id_bits, s.tag_bytes, s.mtu)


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
            # Only the station's log can tell a true ACK from a false one. Giving up needs no check.
            judged = outcome.outcome != "acked"
            if outcome.round is not None and outcome.round in owners:
                trial, station = owners[outcome.round]
                trial.agents.add(agent)
                judged = judged or _log_covers(station, outcome)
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


def _log_covers(station: Process, outcome: log.MessageSettled) -> bool:
    """Whether the station's log, which may be incomplete, shows what became of a message."""
    assert outcome.round is not None
    first = outcome.round if outcome.first_round is None else outcome.first_round
    # If the log is split into parts, the message may have arrived in a round of a missing part.
    cut = first not in station.rounds and 0 < distance(outcome.round, first, ROUNDS) < SAME_START
    return station.has_whole_round(outcome.round) and not (cut and station.lacks_records)


def _once_each(outcomes: list[log.MessageSettled]) -> list[log.MessageSettled]:
    """Keep one outcome for each message, preferring an acknowledgment.

    An agent that is killed just after it settles a message resumes it, and settles it again.
    """
    best: dict[str, log.MessageSettled] = {}
    for outcome in outcomes:
        if outcome.message not in best or outcome.outcome == "acked":
            best[outcome.message] = outcome
    return list(best.values())


def _nearest(trials: list[Trial], round: int | None) -> Trial:
    """The trial with a station whose first logged round is closest to `round`."""

    def gap(trial: Trial) -> int:
        firsts = [next(iter(station.rounds)) for station in trial.stations if station.rounds]
        if round is None or not firsts:
            # An agent that sent nothing most likely belongs to the trial with the fewest agents.
            return ROUNDS + len(trial.agents)
        return min(abs(distance(round, first, ROUNDS)) for first in firsts)

    return min(trials, key=gap)
