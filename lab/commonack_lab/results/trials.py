"""Trials: splitting a ledger by the station's settings, and giving each trial its messages."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from operator import attrgetter
from typing import NamedTuple

import msgspec

from commonack.channels import Channel
from commonack.errors import InputError
from commonack.files import log
from commonack.files.channel_option import has_memory
from commonack.ids import ROUNDS, SAME_START, distance
from commonack.plugins import get_scheme
from commonack.sizing import Sizing
from commonack_lab.results.ledger import Ledger, LoggedRound, ProcessLog, RecordBatch
from commonack_lab.results.message_counts import MessageCounts, TrialShare


class TrialTimeline:
    """The rounds of some stations, one station after another. A round's index counts from 0.

    Attributes:
        length: the number of rounds, logged or not.
    """

    def __init__(self, ledger: Ledger, stations: list[ProcessLog]) -> None:
        self.length = 0
        self._ledger = ledger
        # The number and the index of each station's first round, by the station's source.
        self._starts: dict[str, tuple[int, int]] = {}
        first_records = [station.first_round for station in stations if station.first_round]
        for first in sorted(first_records, key=lambda record: record.time):
            self._starts[first.source] = first.round, self.length
            self.length += ledger.processes[first.source].span

    def __iter__(self) -> Iterator[tuple[int, log.RoundClosed]]:
        """The records of the rounds in order, each with its index."""
        for source, (first, index) in self._starts.items():
            span = self._ledger.processes[source].span
            for closed in self._ledger.rounds.of_station(source, first, span):
                yield index + (closed.round - first) % ROUNDS, closed

    def index_of(self, round: int) -> int | None:
        for source, _ in self._ledger.rounds.find(round):
            if source in self._starts:
                first, index = self._starts[source]
                return index + (round - first) % ROUNDS
        return None


class AgentGroup:
    """Some of a trial's agents, and the `counts` of their messages."""

    def __init__(self, counts: MessageCounts) -> None:
        self.counts = counts
        self.agents: set[ProcessLog] = set()

    @property
    def agent_settings(self) -> list[log.AgentStarted]:
        """The first records of those agents whose logs have one."""
        return [agent.start for agent in self.agents if isinstance(agent.start, log.AgentStarted)]


class Trial(AgentGroup):
    """The processes under one set of station settings, and the `counts` of their messages.

    A trial has several stations if one was restarted. If any agent's log names a fleet, `fleets`
    has the same agents and messages again, by that name, and the others under None. Those are in
    the order of the `fleet_names`.
    """

    def __init__(
        self,
        ledger: Ledger,
        settings: log.StationStarted,
        stations: list[ProcessLog],
        fleet_names: Sequence[str | None],
    ) -> None:
        self.settings = settings
        self.stations = stations
        self.timeline = TrialTimeline(ledger, stations)
        starts = (process.start for process in ledger.processes.values())
        downlinks = {start.downlink for start in starts if isinstance(start, log.AgentStarted)}
        new_counts = partial(
            MessageCounts,
            ledger.scratch,
            period=max(settings.round_ms, 1) / 1000,
            with_queued=any(map(has_memory, [*self.uplinks, *downlinks])),
        )
        super().__init__(new_counts(self.timeline.index_of))
        # Only the whole trial's backlog is drawn, so a fleet's rounds need no index.
        self.fleets = {name: AgentGroup(new_counts(lambda round: None)) for name in fleet_names}

    @property
    def uplinks(self) -> list[str]:
        """The station's own uplink model, and those that it has for fleets."""
        own = self.settings.fleets or {}
        return [self.settings.uplink, *(link.uplink for link in own.values())]

    @property
    def rounds(self) -> Iterator[log.RoundClosed]:
        return (closed for _, closed in self.timeline)

    def sizing(self, id_bits: int) -> Sizing:
        """The size of the station's frames. Raises InputError for an unknown scheme."""
        settings = self.settings
        return Sizing(
            get_scheme(settings.scheme),
            settings.ack_bits,
            settings.max_fp,
            settings.hold_fp,
            id_bits,
            settings.tag_bytes,
            settings.mtu,
        )


class LoggedFleet(NamedTuple):
    """A fleet as the logs describe it. `own_uplink` is the station's model for it, if any."""

    name: str | None
    group: AgentGroup
    settings: log.AgentStarted
    own_uplink: Channel | None
    downlink: Channel


def split_trials(ledger: Ledger) -> list[Trial]:
    """The trials that devices took part in. Raises InputError if one side has no log."""
    # Each set of settings and its stations, by those settings as JSON.
    stations: dict[bytes, tuple[log.StationStarted, list[ProcessLog]]] = {}
    agents = []
    for process in ledger.processes.values():
        if isinstance(process.start, log.StationStarted):
            settings = msgspec.structs.replace(process.start, source="", n=0, listen="", group="")
            _, alike = stations.setdefault(msgspec.json.encode(settings), (settings, []))
            alike.append(process)
        elif process.first_round:
            raise InputError("a station's log lacks its first line, which holds its settings")
        elif process.start or process.has_outcomes:
            agents.append(process)
    if not stations:
        raise InputError("there is no station's log among these; add the one from its --log")
    if not agents:
        raise InputError("there is no device's log among these; add the ones from their --log")

    names = _fleet_names(agents)
    trials = [Trial(ledger, settings, alike, names) for settings, alike in stations.values()]
    sorter = _MessageSorter(ledger, trials, agents)
    fleet_of = {source: process.fleet_name for source, process in ledger.processes.items()}
    for batch in ledger.messages.batches():
        for trial, share in sorter.shares_of(batch).items():
            trial.counts.add(share)
            if names:
                for name, part in share.by_fleet(fleet_of).items():
                    trial.fleets[name].counts.add(part)
    # Which agents, and so which fleets, took part in a trial is known only from their messages.
    for trial in trials:
        trial.fleets = {name: trial.fleets[name] for name in _fleet_names(list(trial.agents))}
        if trial.fleets:
            for agent in trial.agents:
                trial.fleets[agent.fleet_name].agents.add(agent)
    return [trial for trial in trials if trial.agents]


def _fleet_names(agents: Sequence[ProcessLog]) -> list[str | None]:
    """The agents' fleets in their scenario's order. None comes last, if only some have a fleet."""
    parts = sorted(filter(None, (agent.fleet for agent in agents)), key=attrgetter("order", "name"))
    names: list[str | None] = [part.name for part in parts]
    if 0 < len(parts) < len(agents):
        names.append(None)
    return list(dict.fromkeys(names))


class _MessageSorter:
    """Gives each message to the trial whose station logged its round, and adds the agent there."""

    def __init__(self, ledger: Ledger, trials: list[Trial], agents: list[ProcessLog]) -> None:
        self._ledger, self._trials = ledger, trials
        self._trial_of = {station: trial for trial in trials for station in trial.stations}
        # Where several stations logged a round, the one that was read last takes its messages.
        self._rank = {source: rank for rank, source in enumerate(ledger.processes)}
        for agent in agents:
            self._trial_of[agent] = _nearest(trials, agent.sent_in)
            self._trial_of[agent].agents.add(agent)
        self._has_several_agents = len(agents) > 1

    def shares_of(self, batch: RecordBatch) -> dict[Trial, TrialShare]:
        arrived: set[str] = set()
        shares: defaultdict[Trial, TrialShare] = defaultdict(lambda: TrialShare(arrived))
        for record in batch.decoded:
            arrived.update(record.messages)
            if trial := self._trial_of.get(self._ledger.processes[record.source]):
                shares[trial].decoded[record.round].update(record.messages)
        # Many outcomes have the same rounds, so each answer is kept.
        trial_for = cache(partial(self._trial_for, cache(self._find)))
        for o in batch.outcomes:
            agent = self._ledger.processes[o.source]
            trial, is_covered = trial_for(o.first_round, o.round, o.settled_after)
            trial = trial or self._trial_of.get(agent, self._trials[0])
            trial.agents.add(agent)
            share = shares[trial]
            # Only the station's log can tell a true ACK from a false one. Giving up needs no check.
            if is_covered or o.outcome != "acked":
                share.outcomes.append(o)
                if o.outcome == "acked" and agent.repairs:
                    share.confirmed.add(o.message)
            else:
                share.unjudged += 1
        if self._has_several_agents:
            for share in shares.values():
                share.outcomes = _once_each(share.outcomes)
        return shares

    def _find(self, round: int | None) -> LoggedRound | None:
        found = [] if round is None else self._ledger.rounds.find(round)
        return max(found, key=lambda logged: self._rank[logged.source], default=None)

    def _trial_for(
        self,
        find: Callable[[int | None], LoggedRound | None],
        first: int | None,
        last: int | None,
        settled_after: int | None,
    ) -> tuple[Trial | None, bool]:
        """A message's trial, if its rounds tell, and whether the station's log shows its fate.

        `first` and `last` are the rounds of its first and last transmissions.
        """
        if last is not None and (logged := find(last)):
            station = self._ledger.processes[logged.source]
            # If the log is split into parts, the message may have arrived in a missing one.
            may_be_cut = (
                station.numbers.has_gaps
                and first is not None
                and 0 < distance(last, first, ROUNDS) < SAME_START
                and not find(first)
            )
            return self._trial_of[station], logged.is_whole and not may_be_cut
        near = settled_after if last is None else last
        if near is None:
            return None, False
        return _nearest(self._trials, near), False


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
    """The trial with a station whose first logged round is closest to `round`.

    Round numbers start at random, so that is the station that the round belongs to.
    """

    def gap(trial: Trial) -> int:
        firsts = [station.first_round.round for station in trial.stations if station.first_round]
        if round is None or not firsts:
            # An agent that sent nothing most likely belongs to the trial with the fewest agents.
            return ROUNDS + len(trial.agents)
        return min(abs(distance(round, first, ROUNDS)) for first in firsts)

    return min(trials, key=gap)
