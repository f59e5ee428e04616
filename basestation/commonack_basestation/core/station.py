"""The station's core. It does no I/O and reads no clock.

A driver passes each datagram to `receive`. At `deadline` it calls `close_round`, sends the frames
and calls `frame_sent`.
"""

import random
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress

from commonack.channels import Channel
from commonack.errors import DatagramError
from commonack.ids import SEQ_BITS, SEQ_MASK, join_number
from commonack.incidents import OVERRUNS
from commonack.keys import RootKey
from commonack.schemes.base import Pause, no_pause
from commonack.timing import FRAME_SLACK
from commonack_basestation.config import StationConfig
from commonack_basestation.core.duplicates import DuplicateFilter
from commonack_basestation.core.framer import Framer
from commonack_basestation.core.inbox import Inbox, Uplink
from commonack_basestation.core.message import Keeper, Message

# A frame has to be punctual by the clock of a device that heard any of this many before it.
_PUNCTUAL_FOR = 4


@dataclass(frozen=True, slots=True)
class ClosedRound:
    """Of the `received` uplinks, `decoded` survived the channel; the new ones are `messages`.

    Those that the keeper `refused` are in neither. `empty` and `gaps` count among the decoded.
    `k` and `bits` are its frames' totals, and `false_positive_rate` is the worst one's.
    """

    round: int
    time: float
    received: int
    refused: int
    decoded: list[Uplink]
    empty: int
    gaps: int
    messages: list[Message]
    frames: list[bytes]
    k: int
    bits: int
    false_positive_rate: float
    encoding_seconds: float


class Station:
    """`first_round` must be random for each start: it is what makes old uplinks useless."""

    def __init__(
        self,
        key: RootKey,
        config: StationConfig,
        keeper: Keeper,
        *,
        first_round: int,
        seed: int,
        now: float,
    ) -> None:
        self.incidents: Counter[str] = Counter()
        self._keeper = keeper
        # The first round closes at once, since its frame is what lets devices start.
        self.deadline = now
        self._period = config.round_ms / 1000
        self._sent: deque[float] = deque(maxlen=_PUNCTUAL_FOR)
        self._inbox = Inbox(key, first_round)
        self._channel = Channel("uplink", config.uplink, config.airtime, seed)
        self._duplicates = DuplicateFilter()
        self._framer = Framer(key.group, config, random.Random(f"{seed} subsets"))

    def receive(self, datagram: bytes) -> None:
        """Take any bytes. What is not a fresh, authentic uplink is counted in `incidents`."""
        try:
            self._inbox.add(datagram)
        except DatagramError as error:
            self.incidents[error.reason] += 1

    def close_round(
        self, time: float, pause: Pause = no_pause, stopwatch: Callable[[], float] = float
    ) -> ClosedRound:
        """End the open round, and call `pause` meanwhile.

        `time` only stamps its messages, and `stopwatch` only times the encoding.
        """
        round = self._inbox.round
        received = self._inbox.close_round()
        decoded = received
        if not self._channel.lossless:
            datagrams = [(u.device, u.size, len(u.payload)) for u in received]
            decoded = list(compress(received, self._channel.spares(datagrams, round)))
        pause()
        messages = [
            Message(u.device, u.number >> SEQ_BITS, u.number & SEQ_MASK, round, time, u.payload)
            for u in decoded
            if not u.empty and self._duplicates.admit(u.device, u.number)
        ]
        if refused := messages[(taken := self._keeper.take(messages)) :]:
            messages, decoded = messages[:taken], self._without(refused, decoded)
        pause()
        asking = [uplink for uplink in decoded if uplink.mask or uplink.empty]
        for uplink in asking:
            uplink.gap = not self._holds_all(uplink)
        started = stopwatch()
        frames, ks, bits, rates = zip(*self._framer.build(round, decoded, pause), strict=True)
        return ClosedRound(
            round=round,
            time=time,
            received=len(received),
            refused=len(refused),
            decoded=decoded,
            empty=sum(uplink.empty for uplink in asking),
            gaps=sum(uplink.gap for uplink in asking),
            messages=messages,
            frames=list(frames),
            k=sum(ks),
            bits=sum(bits),
            false_positive_rate=max(rates),
            encoding_seconds=stopwatch() - started,
        )

    def frame_sent(self, now: float) -> None:
        """Set the next deadline. After a slow frame it slips, so that devices keep their window."""
        slack = FRAME_SLACK * self._period
        self.deadline = max(self.deadline, now - slack) + self._period
        # A steady delay is harmless, since devices set their clocks by the frames themselves.
        expected = (sent + n * self._period for n, sent in enumerate(self._sent, 1))
        if now > min(expected, default=now) + slack:
            self.incidents[OVERRUNS] += 1
            self._sent.clear()
        self._sent.appendleft(now)

    def _without(self, refused: list[Message], decoded: list[Uplink]) -> list[Uplink]:
        """Treat these messages as never received, so that their devices send them again."""
        keys = {(message.device, join_number(message.boot, message.seq)) for message in refused}
        for key in keys:
            self._duplicates.forget(*key)
        return [uplink for uplink in decoded if (uplink.device, uplink.number) not in keys]

    def _holds_all(self, uplink: Uplink) -> bool:
        unknown = self._duplicates.unknown(uplink.device, uplink.number, uplink.mask << 1 | 1)
        return all(self._keeper.holds(uplink.device, number) for number in unknown)
