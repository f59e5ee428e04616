"""Judging a trial's messages, a batch at a time, and adding up what became of them."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from operator import attrgetter

from commonack.files.log import MessageSettled
from commonack.ids import ROUNDS
from commonack_lab.results.scratch import Scratch, Totals


@dataclass(slots=True)
class GroupTotals:
    """The totals of a group of messages that were sent."""

    messages: int = 0
    failures: int = 0
    transmissions: float = 0


@dataclass
class TrialShare:
    """One trial's share of a batch of messages.

    Attributes:
        arrived: the messages that any station decoded, in any trial.
        decoded: the messages that this trial's stations decoded, by round.
        unjudged: the number of acknowledged messages that are left out of `outcomes`, because no
            station's log covers their round.
        confirmed: the messages in `outcomes` that were acknowledged under repair.
    """

    arrived: set[str]
    decoded: defaultdict[int | None, set[str]] = field(default_factory=lambda: defaultdict(set))
    outcomes: list[MessageSettled] = field(default_factory=list)
    unjudged: int = 0
    confirmed: set[str] = field(default_factory=set)

    def by_fleet(self, fleet_of: Mapping[str, str | None]) -> Mapping[str | None, "TrialShare"]:
        """Each fleet's part of this share. `fleet_of` has each agent's fleet, by its `source`.

        Only its outcome tells whose a message is, so a decoded one without any is in no part.
        """
        shares: defaultdict[str | None, TrialShare] = defaultdict(
            lambda: TrialShare(self.arrived, confirmed=self.confirmed)
        )
        share_of: dict[str, TrialShare] = {}
        for outcome in self.outcomes:
            share = share_of[outcome.message] = shares[fleet_of[outcome.source]]
            share.outcomes.append(outcome)
        for round, names in self.decoded.items():
            for name in names:
                if name in share_of:
                    share_of[name].decoded[round].add(name)
        return shares

    def has_succeeded(self, outcome: MessageSettled) -> bool:
        """Whether a message's ACK was true.

        One that was confirmed under repair succeeds if any copy arrived. Any other must have been
        decoded in the round that acknowledged it.
        """
        if outcome.message in self.confirmed:
            return outcome.message in self.arrived
        return outcome.outcome == "acked" and outcome.message in self.decoded.get(outcome.round, ())

    def count_repaired(self) -> int:
        """Count the messages that reached the station only when they were resent after a gap."""
        resent_in = {o.message: o.resent_in for o in self.outcomes if o.resent_in}
        if not resent_in:
            return 0
        copies = [
            (name, round)
            for round, names in self.decoded.items()
            for name in names
            if name in resent_in
        ]
        needless = {name for name, round in copies if round not in resent_in[name]}
        return len({name for name, _ in copies} - needless)

    def count_queued(self) -> int:
        """Count the messages first sent in the round right after their device's previous one."""
        sent = [
            (_device_in(o), o.first_round, o.round) for o in self.outcomes if o.round is not None
        ]
        free_from = {(device, (last + 1) % ROUNDS) for device, _, last in sent}
        return sum((device, first) in free_from for device, first, _ in sent)


class MessageCounts:
    """The totals of a trial's messages.

    `index_of` gives a round's index in the trial's timeline, or None. `period` is the round length.
    Counting the `queued` messages is slow, so it is done only `with_queued`.

    Attributes:
        unexplained: the delivered messages that have no outcome.
        acked, gave_up: the messages, by their number of transmissions.
        sizes: the messages, by their device and their payload's size.
        by_device: the totals of each device's sent messages.
        by_first_round: the same three totals, by the round of a message's first transmission.
        failed_by_last_round: the failed messages, by the round of their last transmission.
        delays: the messages that succeeded, by their delay in seconds.
        backlog_changes: the change in the number of unsettled messages, by the round's index.
    """

    def __init__(
        self,
        scratch: Scratch,
        index_of: Callable[[int], int | None],
        period: float,
        *,
        with_queued: bool,
    ) -> None:
        self.succeeded = self.delivered = self.silent_loss = self.repaired = 0
        self.unjudged = self.unexplained = self.empty_uplinks = self.queued = 0
        self.acked: Counter[int] = Counter()
        self.gave_up: Counter[int] = Counter()
        self.reasons: Counter[str | None] = Counter()
        self.sizes: Counter[tuple[int, int]] = Counter()
        self.by_device: defaultdict[int, GroupTotals] = defaultdict(GroupTotals)
        self.by_first_round = Totals(scratch, width=3)
        self.failed_by_last_round = Totals(scratch)
        self.delays = Totals(scratch)
        self.backlog_changes = Totals(scratch)
        self._index_of, self._period, self._with_queued = index_of, period, with_queued

    @property
    def offered(self) -> int:
        return self.reasons.total()

    @property
    def transmissions(self) -> int:
        return sum(sent * count for sent, count in (self.acked + self.gave_up).items())

    @property
    def devices(self) -> set[int]:
        return {device for device, _ in self.sizes}

    def add(self, share: TrialShare) -> None:
        outcomes = share.outcomes
        failed = [outcome for outcome in outcomes if not share.has_succeeded(outcome)]
        delivered: set[str] = set().union(*share.decoded.values())
        self.succeeded += len(outcomes) - len(failed)
        self.delivered += len(delivered)
        delivered.difference_update(map(attrgetter("message"), outcomes))
        self.unexplained += len(delivered)
        self.silent_loss += sum(
            outcome.outcome == "acked" and outcome.message not in share.arrived
            for outcome in failed
        )
        self.repaired += share.count_repaired()
        self.unjudged += share.unjudged
        if self._with_queued:
            self.queued += share.count_queued()
        self._add_kinds(outcomes, failed)
        self._add_devices(outcomes, failed)
        self._add_delays(outcomes, failed)

    def _add_kinds(self, outcomes: list[MessageSettled], failed: list[MessageSettled]) -> None:
        # Many outcomes are alike, and it is faster to count those together first.
        kind_of = attrgetter("outcome", "reason", "transmissions", "empty_uplinks", "first_round")
        kinds = Counter(map(kind_of, outcomes))
        for (outcome, reason, sent, empty, _), count in kinds.items():
            by_transmissions = self.acked if outcome == "acked" else self.gave_up
            by_transmissions[sent] += count
            self.reasons[reason] += count
            self.empty_uplinks += empty * count
        # Transmissions are a float, since a damaged log could overflow SQLite's integers.
        self.by_first_round.add(
            (first, count, 0, float(sent * count))
            for (_, _, sent, _, first), count in kinds.items()
            if first is not None
        )
        self.by_first_round.add(
            (o.first_round, 0, 1, 0) for o in failed if o.first_round is not None
        )
        self.failed_by_last_round.add((o.round, 1) for o in failed if o.round is not None)

    def _add_devices(self, outcomes: list[MessageSettled], failed: list[MessageSettled]) -> None:
        kinds = Counter(
            (_device_in(o), o.payload_bytes, o.transmissions, o.first_round is not None)
            for o in outcomes
        )
        for (name, payload_bytes, transmissions, was_sent), count in kinds.items():
            device = int(name, 16)
            self.sizes[device, payload_bytes] += count
            if was_sent:
                group = self.by_device[device]
                group.messages += count
                group.transmissions += transmissions * count
        for outcome in failed:
            if outcome.first_round is not None:
                self.by_device[int(_device_in(outcome), 16)].failures += 1

    def _add_delays(self, outcomes: list[MessageSettled], failed: list[MessageSettled]) -> None:
        delays: Counter[float] = Counter()
        changes: Counter[int] = Counter()
        waits = Counter(map(attrgetter("delay_s", "settled_after"), outcomes))
        rounds = {settled_after for _, settled_after in waits if settled_after is not None}
        indexes = {number: self._index_of(number) for number in rounds}
        for (delay, settled_after), count in waits.items():
            if delay is not None:
                delays[delay] += count
                if (last := indexes.get(settled_after)) is not None:
                    rounds_waited = max(round(delay / self._period), 1)
                    changes[last + 1 - rounds_waited] += count
                    changes[last + 1] -= count
        delays -= Counter(outcome.delay_s for outcome in failed if outcome.delay_s is not None)
        self.delays.add(delays.items())
        self.backlog_changes.add(changes.items())


def _device_in(outcome: MessageSettled) -> str:
    """The device's identifier in hexadecimal, with which a message's name begins."""
    return outcome.message.partition("-")[0]
