"""Finding out what a device makes of a frame, from what it sends next.

After a frame, a device either moves on to its next message or sends the same one again. Any frame
may be lost on the way, so no verdict rests on one trial.
"""

from collections.abc import Awaitable, Callable, Sequence

from commonack.errors import Drop
from commonack.ids import NUMBERS, ROUNDS, SAME_START, distance
from commonack.wire.control import RELAY_QUERY
from commonack_device.core.frames import SILENCE_FOR_LISTS
from commonack_lab.conformance.checking.frames import LISTS, Draft, FrameShape
from commonack_lab.conformance.checking.station import ScriptedStation
from commonack_lab.conformance.checking.verdicts import (
    RestartError,
    RuleError,
    SilenceError,
    SkipError,
)
from commonack_lab.conformance.inspection.history import Sent
from commonack_lab.conformance.inspection.rules import Rule

# What a probe sends in answer to an uplink.
Reply = Callable[[Sent], Sequence[Draft | bytes]]

# The trials before an ACK counts as not taken. A link that loses a tenth fails once in a million.
ATTEMPTS = 6
# A device that has sent a message this often beyond L is taken never to give up.
_ENDLESS = 16
# A device has not followed a restart once it has sent this many uplinks for the old rounds.
_STALE_UPLINKS = 4
# How often relays are asked what they discard, since a query may be lost.
_QUERIES = 3
# No probe lets a device's own clock take it further ahead of the station than this many rounds.
_LONGEST_LEAD = 24


class Trials:
    """The experiments that probes are made of.

    Attributes:
        schemes: those whose ACKs the device has taken.
        obeys_barring: whether it has been seen to obey an announcement.
        takes_downlinks: whether it has confirmed a downlink message.
        last: the uplink that the last trial answered, and the device's next one with a message.
    """

    def __init__(self, station: ScriptedStation) -> None:
        self.station = station
        self.expected = station.settings.expected
        self.schemes: list[str] = []
        self.obeys_barring = False
        self.takes_downlinks = False
        self.last: tuple[Sent, ...] = ()
        self._has_asked_for_relays = False

    @property
    def evidence(self) -> list[str]:
        """The packets of the last trial."""
        uplink, following = self.last
        return self.station.transcript.between(uplink.packet, following.packet)

    def ack(self, shape: FrameShape | None = None, **fields: int) -> Reply:
        """A reply that is a true ACK, except for any `fields` of its header."""
        return lambda uplink: [self.station.draft(uplink, shape=shape).changed(**fields)]

    async def message(self, usable: Callable[[int], bool] = lambda count: True) -> Sent:
        """Wait for a message in the open round, for whose count of transmissions `usable` holds."""
        station = self.station

        def found() -> Sent | None:
            uplink = station.open_uplink
            if uplink is None or uplink.empty:
                return None
            return uplink if usable(station.watch.history.transmissions(uplink.number)) else None

        return await self.expect(found)

    async def expect(self, found: Callable[[], Sent | None]) -> Sent:
        """Play honest rounds until `found` gives an uplink. Raises SilenceError."""
        if uplink := await self.station.until(found):
            return uplink
        seconds = self.station.patience * self.station.round_ms / 1000
        raise SilenceError(
            f"no message has come for the open round in {seconds:.0f} s: it has stopped listening, "
            "has hung, or has no more messages",
            self.station.transcript.tail(),
        )

    async def moves_on(self, reply: Reply, *, most: int = 1, delay: float = 0) -> bool:
        """Whether a new message follows this reply to one of the first `most` transmissions."""
        max_tx = self.expected.max_tx
        if max_tx == 1:
            raise SkipError("with L = 1 it moves on whatever a frame says")
        # After its last transmission a device moves on anyway, unless it never gives up.
        uplink = await self.message(lambda n: n <= min(most, max_tx - 1) or n > max_tx + _ENDLESS)
        await self.station.close(*reply(uplink), delay=delay)
        following = await self.after(uplink)
        self.last = uplink, following
        return following.number != uplink.number

    async def after(self, uplink: Sent, beyond: int = 0) -> Sent:
        """The next uplink with a message, not counting `beyond` rounds after this one's."""
        uplinks = self.station.watch.uplinks
        start = uplinks.index(uplink)

        def is_later(other: Sent) -> bool:
            return not other.empty and (other.round - uplink.round) % ROUNDS > beyond

        following = await self.expect(lambda: next(filter(is_later, uplinks[start:]), None))
        if abs(distance(following.number, uplink.number, NUMBERS)) > SAME_START:
            first, second = (
                int.from_bytes(u.number.to_bytes(8, "little")) for u in (uplink, following)
            )
            if 0 < second - first < SAME_START:
                packets = self.station.transcript.quote(uplink.packet, following.packet)
                text = "the message number is little-endian"
                raise RuleError(text, packets, rule=Rule.NUMBERING, fatal=True)
            raise RestartError("its boot has changed, so it has restarted")
        return following

    async def takes(self, reply: Reply, attempts: int = ATTEMPTS, delay: float = 0) -> bool:
        """Whether the device moves on after this reply to a first transmission."""
        for _ in range(attempts):
            if await self.moves_on(reply, delay=delay):
                return True
        return False

    async def in_two_of_three(self, trial: Callable[[], Awaitable[bool]]) -> bool:
        first, second = await trial(), await trial()
        return first if first == second else await trial()

    async def require_taken(self, reply: Reply, failure: str, delay: float = 0) -> None:
        """Raise RuleError with the text `failure` unless the device takes this reply as an ACK."""
        if not await self.takes(reply, delay=delay):
            evidence = self.evidence
            await self.require_listening()
            raise RuleError(failure, evidence)

    async def require_ignored(self, reply: Reply, failure: str) -> None:
        """Raise RuleError with the text `failure` if the device takes this reply as an ACK."""
        taken: list[list[str]] = []

        async def is_taken() -> bool:
            if moved_on := await self.moves_on(reply, most=2):
                taken.append(self.evidence)
            return moved_on

        if await self.in_two_of_three(is_taken):
            raise RuleError(failure, taken[0])
        await self.require_listening()

    async def require_listening(self) -> None:
        """Raise SilenceError unless the device takes a true ACK. A deaf one ignores anything."""
        for _ in range(2 * ATTEMPTS):
            if await self.moves_on(self.ack(), most=self.expected.max_tx):
                return
        text = "it has stopped listening: it no longer takes the ACKs that it took before"
        raise SilenceError(text, self.evidence)

    async def follows(self, scheme: str, step: int | None = None, grace: int = 3) -> bool:
        """Whether the device follows a station that restarts with this scheme.

        The rounds jump by `step`, or to anywhere. The device must be in step after `grace` frames.
        If it doesn't follow, the rounds go back to where it expects them.
        """
        station, uplinks = self.station, self.station.watch.uplinks
        step = step or station.rng.randrange(ROUNDS // 4, ROUNDS // 2)
        before = station.shape, station.searching
        station.shape, station.searching = FrameShape(scheme), False
        with station.disturbing():
            for _ in range(SILENCE_FOR_LISTS + 1 if scheme in LISTS else 2):
                await station.close()
            station.round = first_round = (station.round + step) % ROUNDS
            for _ in range(grace):
                await station.play()
            start = len(uplinks)

            def verdict() -> bool | None:
                new = uplinks[start:]
                if any(0 <= distance(u.round, first_round, ROUNDS) < abs(step) / 2 for u in new):
                    return True
                return False if len(new) >= _STALE_UPLINKS else None

            followed = bool(await station.until(verdict))
            if not followed:
                station.round = (station.round - step) % ROUNDS
            station.shape, station.searching = before
            if followed:
                await station.play()
        return followed

    async def settle(self) -> None:
        """Play honest rounds until the device is in step again. Call it inside `disturbing`.

        A device that ran ahead has already sent for rounds to come. Those rounds are played first,
        since its old uplinks for them don't show that it is in step, and it may use them again.
        """
        station, watch = self.station, self.station.watch
        await station.play()
        latest = watch.uplinks[-1:] + watch.polls[-1:]
        leads = [distance(uplink.round, station.round, ROUNDS) for uplink in latest]
        for _ in range(max((lead + 1 for lead in leads if lead <= _LONGEST_LEAD), default=0)):
            await station.play()
        await self.message()

    async def reaches_device(self, reason: Drop) -> bool:
        """Whether a frame with this fault gets past any bridge or gateway before the device."""
        if not self._has_asked_for_relays:
            self._has_asked_for_relays = True
            for _ in range(_QUERIES):
                await self.station.play(RELAY_QUERY)
            await self.station.play()
        return reason not in self.station.relay_drops

    async def require_reach(self, reason: Drop) -> None:
        """Raise SkipError if a relay would discard a frame with this fault."""
        if not await self.reaches_device(reason):
            is_gateway = Drop.STALE in self.station.relay_drops
            relay = "the gateway" if is_gateway else "a bridge that has --key-file"
            raise SkipError(f"{relay} discards such frames before they reach the device")
