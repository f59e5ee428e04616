"""The verdict on a station's network: what is wrong with it, and what to do.

This is apart from the daemon's health. A station may work perfectly while no message gets through.

The evidence is only what a real receiver has: the uplinks that it decoded, the slots that it
couldn't resolve, its own frames, and the datagrams that it or its socket dropped. It never counts
the uplinks that a channel model erased. So in a radio's cell, where a gateway reports no
collisions, it can't tell that the air is crowded.

All troubles but one follow the same rule. Each round gives a count of bad things, out of a total.
The trouble starts once the latest rounds have enough bad ones, both in number and as a share, and
it ends when that has not been so for CALM_ROUNDS. The exception is silence, which is measured
against the pauses that the traffic has had before.
"""

import math
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

import msgspec

from commonack.errors import Drop
from commonack.incidents import KERNEL_DROPS, fitting_round_ms
from commonack_basestation.core.barring import COLLISIONS, FRAME, SOCKET, collision_load
from commonack_basestation.core.values import ClosedRound, RoundSettings

BARRING, LATE, MISSED_ACKS = "barring", "late", "missed_acks"
WRONG_KEY, SILENCE = "wrong_key", "silence"
WINDOW_ROUNDS, CALM_ROUNDS = 10, 5
# What each resource's overload looks like.
OVERLOADS = {
    COLLISIONS: "too many uplinks collide",
    FRAME: "more uplinks are decoded than a frame can acknowledge",
    SOCKET: "the socket drops uplinks",
}

# A silence counts once it is this many times the longest of the traffic's latest pauses. Random
# traffic exceeds that about once in 50,000 after the fewest pauses, and far less often later.
_SILENCE_FACTOR = 5
_FEWEST_PAUSES, _MOST_PAUSES = 20, 200
_SHORTEST_SILENCE_SECONDS = 10


class Trouble(msgspec.Struct, frozen=True):
    """Something that is wrong with the network, in sentences for its operator.

    `doubt` says how a stranger could have caused it, and is empty if none could.
    """

    reason: str
    title: str
    evidence: str
    advice: str
    doubt: str = ""

    def __str__(self) -> str:
        return " ".join(filter(None, [f"{self.title}.", self.evidence, self.advice, self.doubt]))


class _Symptom(NamedTuple):
    """A trouble needs the `fewest` bad things, and this `share` of the total, in its window.

    The window is WINDOW_ROUNDS, or `seconds` if that is longer. The sums of the window fill in
    `evidence`.
    """

    title: str
    evidence: str
    share: float
    fewest: float
    seconds: float = 0
    doubt: str = ""


# In the order in which they are shown, which has causes before their effects.
_SYMPTOMS = {
    COLLISIONS: _Symptom(
        "The uplink channel is overloaded",
        "Most uplinks collided in {bad:,} of the last {rounds} rounds.",
        share=0.5,
        fewest=5,
    ),
    FRAME: _Symptom(
        "The frame is overloaded",
        "It had no room to acknowledge {bad:,} of the {total:,} uplinks that were decoded in the "
        "last {rounds} rounds.",
        share=0.2,
        fewest=10,
    ),
    SOCKET: _Symptom(
        "The station's socket is overloaded",
        "It dropped {bad:,} of about {total:,} datagrams in the last {rounds} rounds.",
        share=0.1,
        fewest=10,
        doubt="A stranger's flood of junk would look the same.",
    ),
    BARRING: _Symptom(
        "Devices are heavily barred",
        "In {bad:,} of the last {rounds} rounds, over half of the devices were told to wait.",
        share=0.5,
        fewest=5,
    ),
    LATE: _Symptom(
        "Uplinks come too late",
        "{bad:,} of {total:,} uplinks in the last {rounds} rounds came after their round had "
        "closed, and were dropped.",
        share=0.2,
        fewest=4,
        doubt="A stranger who replays uplinks could cause this too.",
    ),
    MISSED_ACKS: _Symptom(
        "Devices miss their ACKs",
        "{bad:,} of {total:,} uplinks in the last {rounds} rounds repeated a message that the "
        "station had already.",
        share=0.6,
        fewest=20,
    ),
    WRONG_KEY: _Symptom(
        "Some devices seem to have a wrong key",
        "{bad:,} datagrams failed authentication in the last {rounds} rounds.",
        share=0,
        fewest=3,
        # A device that can verify no frame sends no uplink, and asks for frames once a second.
        seconds=5,
        doubt="A stranger could have sent them.",
    ),
}
REASONS = (*_SYMPTOMS, SILENCE)


class _SymptomSums:
    """A symptom's sums over the latest rounds."""

    def __init__(self, symptom: _Symptom, period: float) -> None:
        self._symptom = symptom
        self._length = max(WINDOW_ROUNDS, math.ceil(symptom.seconds / period))
        self._rounds: deque[tuple[int, int]] = deque()
        self._bad = self._total = 0

    def add(self, bad: int, total: int) -> str | None:
        """Add a round. Returns the evidence, if there is now enough."""
        self._rounds.append((bad, total))
        self._bad += bad
        self._total += total
        if len(self._rounds) > self._length:
            old_bad, old_total = self._rounds.popleft()
            self._bad -= old_bad
            self._total -= old_total
        symptom = self._symptom
        if self._bad < max(symptom.fewest, symptom.share * self._total):
            return None
        return symptom.evidence.format(bad=self._bad, total=self._total, rounds=len(self._rounds))


class Diagnosis:
    """Follows a station's rounds. The driver calls `observe` after each.

    Attributes:
        troubles: what is wrong now, by its reason, in the order of REASONS.
        quiet_rounds: the rounds since an uplink was last decoded, or None if none has been.
    """

    def __init__(self, settings: RoundSettings) -> None:
        self.troubles: dict[str, Trouble] = {}
        self.quiet_rounds: int | None = None
        self._settings = settings
        self._period = settings.round_ms / 1000
        self._windows = {name: _SymptomSums(one, self._period) for name, one in _SYMPTOMS.items()}
        self._round = 0
        self._incidents: Mapping[str, int] = {}
        # The last round in which each symptom had enough evidence.
        self._seen_in: dict[str, int] = {}
        # The last round with any sign of a device, and the last with a new message.
        self._alive_in = self._message_in = 0
        # The latest numbers of rounds from one with a new message to the next.
        self._pauses: deque[int] = deque(maxlen=_MOST_PAUSES)

    def observe(
        self, closed: ClosedRound, incidents: Mapping[str, int], late_s: float | None
    ) -> None:
        """`incidents` are the counts so far, and `late_s` is the worst lateness, if it is known."""
        self._round += 1
        counts, troubles = self._count(closed, incidents), {}
        for reason, symptom in _SYMPTOMS.items():
            if evidence := self._windows[reason].add(*counts[reason]):
                self._seen_in[reason] = self._round
                advice = self._advice(reason, closed.overloaded, late_s)
                troubles[reason] = Trouble(reason, symptom.title, evidence, advice, symptom.doubt)
            elif reason in self.troubles and self._round - self._seen_in[reason] < CALM_ROUNDS:
                troubles[reason] = self.troubles[reason]
        if FRAME in troubles:
            # A device that the frame leaves out repeats its message too.
            troubles.pop(MISSED_ACKS, None)
        if silence := self._silence(closed, late=counts[LATE][0]):
            troubles[SILENCE] = silence
        self.troubles = troubles

    def _count(
        self, closed: ClosedRound, incidents: Mapping[str, int]
    ) -> dict[str, tuple[int, int]]:
        """For each symptom, the round's bad things and their total."""
        late, dropped, forged = (
            incidents.get(name, 0) - self._incidents.get(name, 0)
            for name in (Drop.LATE, KERNEL_DROPS, Drop.BAD_TAG)
        )
        self._incidents = dict(incidents)
        heard, decoded = len(closed.spared), len(closed.decoded)
        # A list of identifiers leaves out a gap, and a shared identifier, on purpose.
        on_purpose = 0 if self._settings.sizing.scheme.keyed else closed.gaps + len(closed.shared)
        left_out = max(decoded - sum(map(len, closed.answered)) - on_purpose, 0)
        repeats = max(decoded - closed.empty - closed.polls - len(closed.messages), 0)
        return {
            COLLISIONS: (self._is_crowded(closed), 1),
            FRAME: (left_out, decoded),
            SOCKET: (dropped, dropped + heard),
            BARRING: (closed.send_probability < 0.5, 1),
            LATE: (late, late + heard),
            MISSED_ACKS: (repeats, decoded),
            WRONG_KEY: (forged, forged),
        }

    def _is_crowded(self, closed: ClosedRound) -> bool:
        """Whether the load was beyond the channel's peak, or lost two thirds of its uplinks.

        IRSA with few slots loses that many well below the peak that its formula gives.
        """
        contention = self._settings.uplink.contention
        if not (contention and closed.unresolved_slots):
            return False
        load = collision_load(contention, len(closed.spared), closed.unresolved_slots)
        return load.pressure > 1 or load.uplinks > 3 * len(closed.spared)

    def _advice(self, reason: str, overloaded: str | None, late_s: float | None) -> str:
        if reason == BARRING and overloaded:
            cause = f"Wait, if it is a burst. Barring began because {OVERLOADS[overloaded]}."
            return f"{cause} If it lasts: {self._advice(overloaded, None, late_s)}"
        wait = "" if self._settings.barring else " With --barring, messages would wait instead."
        is_keyed = self._settings.sizing.scheme.keyed
        scheme = "" if is_keyed else "Use --scheme ribbon, which needs far fewer bits an ACK. "
        fitting = "" if late_s is None else f" to {fitting_round_ms(late_s, self._period)}"
        return {
            COLLISIONS: f"Lower the load, or give --uplink more slots.{wait}",
            FRAME: f"{scheme}Raise --ack-bits, if the downlink can carry a longer frame.{wait}",
            SOCKET: "Raise net.core.rmem_max and any --receive-buffer, or raise --round-ms.",
            BARRING: "Nothing: barring has just ended.",
            LATE: f"Raise --round-ms{fitting}, unless it is firmware that sends them late.",
            MISSED_ACKS: "Check the downlink. Where a long frame is lost more often, lower "
            "--ack-bits: `commonack plan` finds the best.",
            WRONG_KEY: "Give them keys of this station's --key-file, with `commonack keys device`.",
        }[reason]

    def _silence(self, closed: ClosedRound, late: int) -> Trouble | None:
        """Note the round's traffic, and return the trouble if it has stopped."""
        if closed.spared:
            self.quiet_rounds = 0
        elif self.quiet_rounds is not None:
            self.quiet_rounds += 1
        if closed.messages:
            if self._message_in:
                self._pauses.append(self._round - self._message_in)
            self._message_in = self._round
        if closed.spared or closed.unresolved_slots or late:
            self._alive_in = self._round
        rounds = self._round - self._alive_in
        seconds = rounds * self._period
        if rounds < WINDOW_ROUNDS or seconds < _SHORTEST_SILENCE_SECONDS:
            return None
        if len(self._pauses) < _FEWEST_PAUSES or rounds < _SILENCE_FACTOR * max(self._pauses):
            return None
        return Trouble(
            SILENCE,
            "The network has fallen silent",
            f"No uplink has been decoded for {seconds:,.0f} s. Before that, a message came at "
            f"least every {max(self._pauses) * self._period:,g} s.",
            "Unless the devices have finished, check that they run, that frames reach them, and "
            "any bridge or gateway on the way.",
        )
