"""A station that runs one round at a time, as a probe tells it."""

import math
import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

from commonack.errors import Drop
from commonack.ids import NUMBERS, ROUNDS
from commonack.keys import DeviceCipher, DeviceKey, Mac
from commonack.timing import FRAME_SLACK
from commonack.wire.control import read_relay_answer
from commonack.wire.frame import seal_frame
from commonack.wire.uplink import MASK_BITS
from commonack_lab.conformance.checking.frames import (
    Draft,
    Drafter,
    FrameAnswer,
    FrameShape,
    draft_of,
)
from commonack_lab.conformance.checking.setup import CheckSettings, DeviceLink
from commonack_lab.conformance.checking.watch import Transcript, Watch
from commonack_lab.conformance.inspection.history import BORROWERS, LastFrame, Sent

T = TypeVar("T")

# However short the rounds or the timeout, a device gets this many rounds to send something.
_LEAST_PATIENCE = 80
# Backoff waits less than 4^n rounds after a message's n-th transmission, up to this n.
_MOST_BACKOFF_STEPS = 5
# A device that takes its messages from us gets one more after this many silent rounds.
_OFFER_EVERY = 10
# While the device is silent and its scheme is unknown, each scheme is tried for so many rounds.
# A list needs longer, since a device refuses it for 8 rounds after a keyed frame.
_SEARCH_ROUNDS = {"ribbon": 20, "le": 6, "bloom": 6, "hash": 6, "concat": 16, "enum": 8}
_SEARCH = [scheme for scheme, rounds in _SEARCH_ROUNDS.items() for _ in range(rounds)]


class Answered(NamedTuple):
    """What an honest frame said to an uplink, and with what ε_fp."""

    uplink: Sent
    answer: FrameAnswer
    false_positive_rate: float


class ScriptedStation:
    """`play` ends the open round with an honest frame, and `close` with any datagrams or none.

    A probe may change these attributes:
        round, round_ms: the open round, and the length that frames state.
        shape: the scheme and size of honest frames.
        searching: whether to try other schemes while the device is silent.
        group_key: the key of the frames' tags.
        unheard: the numbers of messages that honest frames never acknowledge.
        lacking: the numbers for which they show a gap, until the message is sent again.
        patience: the rounds to wait for an uplink.
    """

    def __init__(self, settings: CheckSettings, link: DeviceLink, rng: random.Random) -> None:
        self.settings = settings
        self.link = link
        self.rng = rng
        self.transcript = Transcript(link.now())
        self.watch = Watch(settings, self.transcript)
        self.round, self.round_ms = rng.randrange(ROUNDS), settings.round_ms
        self.shape, self.searching = FrameShape(_SEARCH[0]), True
        self.group_key = settings.key.group
        self.unheard: set[int] = set()
        self.lacking: set[int] = set()
        seconds = settings.patience or math.inf
        self.patience = max(1000 * seconds / settings.round_ms, _LEAST_PATIENCE)
        self.answers: list[Answered] = []
        # The reasons for which a relay before the device discards frames.
        self.relay_drops: set[Drop] = set()
        # When the open round ends.
        self.deadline = link.now()
        # The numbers of the messages that have come.
        self._numbers: set[int] = set()
        self._silent_rounds = 0
        self._disturbances = 0

    @property
    def key(self) -> DeviceKey:
        assert self.watch.key, "no frame answers an uplink before the device is known"
        return self.watch.key

    @property
    def drafter(self) -> Drafter:
        return Drafter(DeviceCipher(self.key), self.rng)

    @property
    def open_uplink(self) -> Sent | None:
        """The device's uplink for the open round, if it has come."""
        latest = self.watch.polls[-3:] + self.watch.uplinks[-3:]
        return next((u for u in reversed(latest) if u.round == self.round), None)

    def draft(
        self, uplink: Sent, answer: FrameAnswer = FrameAnswer.HIT, shape: FrameShape | None = None
    ) -> Draft:
        return self.drafter.answer(uplink, answer, shape or self.shape, self.round_ms)

    def idle_draft(self, round: int) -> Draft:
        """A frame that acknowledges nobody."""
        return draft_of([], self.shape, round % ROUNDS, self.round_ms)

    def seal(self, draft: Draft) -> bytes:
        return seal_frame(Mac(self.group_key), draft.header, draft.payload)

    @contextmanager
    def disturbing(self) -> Iterator[None]:
        """Mark a block that upsets the device's clock, so that its timing isn't held against it."""
        self._disturbances += 1
        try:
            yield
        finally:
            self._disturbances -= 1

    async def wait(self, until: float) -> None:
        """Take the device's datagrams until this time."""
        while await self._receive(until) < until:
            pass

    async def close(self, *datagrams: Draft | bytes, delay: float = 0) -> None:
        """Send these datagrams at the open round's end, or a share `delay` of a round after it.

        A draft gets a right tag. Raises RestartError if the device's command has ended.
        """
        period = self.round_ms / 1000
        await self.wait(self.deadline + delay * period)
        sealed = [self.seal(one) if isinstance(one, Draft) else one for one in datagrams]
        for datagram in sealed:
            self.transcript.add(datagram, self.link.now())
        await self.link.send(sealed)
        self.watch.timeline.add(LastFrame(self.round))
        self.round = (self.round + 1) % ROUNDS
        self.deadline = max(self.deadline, self.link.now() - FRAME_SLACK * period) + period
        self._silent_rounds += 1
        if not self._silent_rounds % _OFFER_EVERY:
            self.link.offer_message()
        if self.searching and self._silent_rounds >= _SEARCH_ROUNDS[_SEARCH[0]]:
            self.shape = FrameShape(_SEARCH[self._silent_rounds % len(_SEARCH)])
        if restart := self.link.exit():
            await self.reset_device()
            raise restart

    async def reset_device(self) -> bool:
        """Restart the device and return True, or ask a person to and return False."""
        is_restarted = await self.link.reset_device()
        # Take what the old process had sent, so that it isn't mistaken for the new one's.
        await self._receive(self.link.now())
        self.watch.forget(identifier=is_restarted)
        return is_restarted

    def send_messages(self, messages: Sequence[bytes]) -> None:
        """Send these downlink messages to the device at once."""
        assert self.watch.source, "no message answers an uplink before there is one"
        for message in messages:
            self.transcript.add(message, self.link.now())
        self.link.send_messages(messages, self.watch.source)

    async def play(self, *more: bytes, with_notice: bool = False) -> None:
        """End the open round with an honest frame, and any datagrams to follow it.

        `with_notice` tells the device of a downlink message, if its uplink listens.
        """
        await self.wait(self.deadline)
        uplink = self.open_uplink
        if uplink is None or (uplink.number in self.unheard and not uplink.empty):
            draft = self.idle_draft(self.round)
        else:
            asked = ((uplink.number - n) % NUMBERS for n in range(MASK_BITS + 1))
            held = self._numbers - self.lacking
            has_all = all(number in held for number in asked if uplink.asks_about(number))
            answer = FrameAnswer.HIT if has_all else FrameAnswer.GAP
            is_told = with_notice and uplink.role is not None
            draft = self.drafter.answer(uplink, answer, self.shape, self.round_ms, told=is_told)
            if uplink.role not in BORROWERS:
                self.answers.append(Answered(uplink, answer, draft.false_positive_rate))
        await self.close(draft, *more)

    async def until(self, found: Callable[[], T | None], rounds: float | None = None) -> T | None:
        """Play honest rounds until `found` gives something, which may be in the middle of one.

        Returns None after `rounds` rounds, or by default once the device has sent no message for
        the open round in `patience` rounds and any backoff.
        """
        left = self.patience + self._longest_backoff() if rounds is None else rounds
        while (result := found()) is None and left > 0:
            has_round_ended = await self._receive(self.deadline) >= self.deadline
            if has_round_ended and found() is None:
                left -= 1
                uplink = self.open_uplink
                if rounds is None and uplink and not uplink.empty:
                    left = self.patience + self._longest_backoff()
                await self.play()
        return result

    def _longest_backoff(self) -> int:
        uplinks = self.watch.uplinks
        tries = self.watch.history.transmissions(uplinks[-1].number) if uplinks else 0
        return int(4 ** min(tries, _MOST_BACKOFF_STEPS))

    async def _receive(self, until: float) -> float:
        """Take one batch of datagrams. Returns a time by which all that had come was taken."""
        now = self.link.now()
        for received in await self.link.receive(until):
            if (drops := read_relay_answer(received.datagram)) is not None:
                self.relay_drops |= drops
            elif uplink := self.watch.hear(received, self.round, calm=not self._disturbances):
                self._silent_rounds = 0
                if not uplink.empty:
                    self.lacking.discard(uplink.number)
                    if uplink.number not in self._numbers:
                        self._numbers.add(uplink.number)
                        self.link.offer_message()
        return now
