"""Judging a trial's messages, a batch at a time, and adding up what became of them."""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from operator import attrgetter

from commonack.files.log import MessageSettled
from commonack.ids import ROUNDS
from commonack_lab.results.scratch import Scratch, Totals

# The number, failures and transmissions of some messages.
Group = list[int]


@dataclass
class Share:
    """One trial's share of a batch of messages.

    Attributes:
        arrived: the messages that any station decoded, in any trial.
        decoded: the messages that this trial's stations decoded, by round.
        unjudged: counts the acknowledged messages that are not in `outcomes`, because no station's
            log covers their round.
        confirmed: the messages in `outcomes` that were acknowledged under repair.
    """

    arrived: set[str]
    decoded: defaultdict[int | None, set[str]] = field(default_factory=lambda: defaultdict(set))
    outcomes: list[MessageSettled] = field(default_factory=list)
    unjudged: int = 0
    confirmed: set[str] = field(default_factory=set)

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
        decoded = self.decoded.items() if resent_in else ()
        copies = [(name, round) for round, names in decoded for name in names if name in resent_in]
        needless = {name for name, round in copies if round not in resent_in[name]}
        return len({name for name, _ in copies} - needless)

    def count_queued(self) -> int:
        """Count the messages first sent in the round right after their device's previous one."""
        sent = [(_device_in(o), o) for o in self.outcomes if o.round is not None]
        freed = {(device, ((outcome.round or 0) + 1) % ROUNDS) for device, outcome in sent}
        return sum((device, outcome.first_round) in freed for device, outcome in sent)


class MessageCounts:
    """The totals of a trial's messages.

    `place_of` gives a round's place in the trial, or None. `period` is the round length. Counting
    the `queued` messages is slow, so it is done only `with_queued`.

    Attributes:
        unexplained: the delivered messages that have no outcome.
        acked, gave_up: the messages, by their number of transmissions.
        sizes: the messages, by their device and their payload's size.
        by_first_round, by_device: a Group of the sent messages, for each.
        failed_by_last_round: the failed messages, by the round of their last transmission.
        delays: the messages that succeeded, by their delay in seconds.
        backlog_changes: by how much the unsettled messages rise, at each place in the trial.
    """

    def __init__(
        self,
        scratch: Scratch,
        place_of: Callable[[int], int | None],
        period: float,
        with_queued: bool,
    ) -> None:
        self.succeeded = self.delivered = self.silent_loss = self.repaired = 0
        self.unjudged = self.unexplained = self.empty_uplinks = self.queued = 0
        self.acked: Counter[int] = Counter()
        self.gave_up: Counter[int] = Counter()
        self.reasons: Counter[str | None] = Counter()
        self.sizes: Counter[tuple[int, int]] = Counter()
        self.by_device: defaultdict[int, Group] = defaultdict(lambda: [0, 0, 0])
        self.by_first_round = Totals(scratch, 3)
        self.failed_by_last_round = Totals(scratch)
        self.delays = Totals(scratch)
        self.backlog_changes = Totals(scratch)
        self._place_of, self._period, self._with_queued = place_of, period, with_queued

    @property
    def offered(self) -> int:
        return self.reasons.total()

    @property
    def transmissions(self) -> int:
        return sum(sent * count for sent, count in (self.acked + self.gave_up).items())

    @property
    def devices(self) -> set[int]:
        return {device for device, _ in self.sizes}

    def add(self, share: Share) -> None:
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
        self.queued += share.count_queued() if self._with_queued else 0
        self._add_kinds(outcomes, failed)
        self._add_devices(outcomes, failed)
        self._add_delays(outcomes, failed)

    def _add_kinds(self, outcomes: list[MessageSettled], failed: list[MessageSettled]) -> None:
        kind_of = attrgetter("outcome", "reason", "transmissions", "empty_uplinks", "first_round")
        kinds = Counter(map(kind_of, outcomes))
        for (outcome, reason, sent, empty, _), count in kinds.items():
            (self.acked if outcome == "acked" else self.gave_up)[sent] += count
            self.reasons[reason] += count
            self.empty_uplinks += empty * count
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
            self.sizes[device := int(name, 16), payload_bytes] += count
            if was_sent:
                group = self.by_device[device]
                group[0] += count
                group[2] += transmissions * count
        for outcome in failed:
            if outcome.first_round is not None:
                self.by_device[int(_device_in(outcome), 16)][1] += 1

    def _add_delays(self, outcomes: list[MessageSettled], failed: list[MessageSettled]) -> None:
        delays: Counter[float] = Counter()
        changes: Counter[int] = Counter()
        waits = Counter(map(attrgetter("delay_s", "settled_after"), outcomes))
        places = {r: self._place_of(r) for r in {r for _, r in waits} if r is not None}
        for (delay, settled_after), count in waits.items():
            if delay is not None:
                delays[delay] += count
                if (last := places.get(settled_after)) is not None:
                    changes[last + 1 - max(round(delay / self._period), 1)] += count
                    changes[last + 1] -= count
        delays -= Counter(outcome.delay_s for outcome in failed if outcome.delay_s is not None)
        self.delays.add(delays.items())
        self.backlog_changes.add(changes.items())


def _device_in(outcome: MessageSettled) -> str:
    return outcome.message.partition("-")[0]
