"""The uplinks of a cell on the air, and which of them its gateway decodes (docs/lora-model.md)."""

import heapq
import math
import random
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from enum import StrEnum
from itertools import count
from typing import Generic, TypeVar

from commonack.lora.cell import GATEWAY_SENSITIVITY, Cell, Place

T = TypeVar("T")


class Loss(StrEnum):
    """Why the gateway didn't decode an uplink. The values are the names in logs and summaries."""

    TOO_LONG = "too_long"
    TOO_WEAK = "too_weak"
    GATEWAY_SENDING = "gateway_sending"
    NO_DEMODULATOR = "no_demodulator"
    INTERFERENCE = "interference"


@dataclass(slots=True)
class AirPacket(Generic[T]):
    content: T
    sf: int
    channel: int
    milliwatts: float
    start: float
    end: float
    lost: Loss | None
    # The energy of the packets that overlap this one, by their spreading factor.
    interference: defaultdict[int, float] = field(default_factory=lambda: defaultdict(float))


class Air(Generic[T]):
    """Takes packets as they start, and gives back those that were decoded as they end.

    The owner calls `take_decoded` at each `deadline`, and times must not go back.

    Attributes:
        losses: the packets that were not decoded, by the first cause that each met.
    """

    def __init__(self, cell: Cell, rng: random.Random) -> None:
        self.losses: Counter[Loss] = Counter()
        self._cell = cell
        self._rng = rng
        self._packets: list[tuple[float, int, AirPacket[T]]] = []
        self._order = count()
        # The gateway's own transmissions, as (start, end), that are not yet over.
        self._sending: list[tuple[float, float]] = []

    @property
    def deadline(self) -> float:
        """When the next packet ends."""
        return self._packets[0][0] if self._packets else math.inf

    def send(
        self, content: T, place: Place, size: int, now: float, channel: int | None = None
    ) -> float:
        """Start a packet of `size` bytes, and return its airtime.

        It has a fade of its own, and takes a random channel unless it is given one.
        """
        cell = self._cell
        if size > cell.region.longest_uplinks[place.sf]:
            self.losses[Loss.TOO_LONG] += 1
            return 0
        end = now + cell.uplink_airtime(place.sf, size)
        others = [packet for _, _, packet in self._packets if packet.end > now]
        if channel is None:
            channel = self._rng.randrange(cell.channels)
        dbm = self._rng.gauss(place.dbm, cell.fading_db) if cell.fading_db else place.dbm
        milliwatts = 10 ** (dbm / 10)
        lost = self._lost_from_the_start(place.sf, dbm, others, now)
        packet = AirPacket(content, place.sf, channel, milliwatts, now, end, lost)
        for other in others:
            if other.channel == channel:
                overlap = min(end, other.end) - now
                packet.interference[other.sf] += other.milliwatts * overlap
                other.interference[packet.sf] += milliwatts * overlap
        heapq.heappush(self._packets, (end, next(self._order), packet))
        return end - now

    def gateway_sends(self, start: float, end: float) -> None:
        """Make the gateway deaf for a time, which may lie ahead."""
        self._sending.append((start, end))

    def take_decoded(self, now: float) -> list[T]:
        return [packet.content for packet in self.take_packets(now)]

    def take_packets(self, now: float) -> list[AirPacket[T]]:
        """Like `take_decoded`, but with each packet's channel and power."""
        decoded = []
        while self.deadline <= now:
            *_, packet = heapq.heappop(self._packets)
            if lost := packet.lost or self._lost_by_the_end(packet):
                self.losses[lost] += 1
            else:
                decoded.append(packet)
        oldest = min((packet.start for _, _, packet in self._packets), default=now)
        self._sending = [(start, end) for start, end in self._sending if end > oldest]
        return decoded

    def _lost_from_the_start(
        self, sf: int, dbm: float, others: list[AirPacket[T]], now: float
    ) -> Loss | None:
        if dbm < GATEWAY_SENSITIVITY[sf]:
            return Loss.TOO_WEAK
        if self._is_deaf(now, now):
            return Loss.GATEWAY_SENDING
        # A packet holds its demodulator to its end, even if it has collided.
        busy = sum(1 for other in others if not (other.lost or self._is_deaf(other.start, now)))
        return Loss.NO_DEMODULATOR if busy >= self._cell.demodulators else None

    def _lost_by_the_end(self, packet: AirPacket[T]) -> Loss | None:
        if self._is_deaf(packet.start, packet.end):
            return Loss.GATEWAY_SENDING
        energy = packet.milliwatts * (packet.end - packet.start)
        for sf, interference in packet.interference.items():
            if energy < self._cell.needed_ratio(packet.sf, sf) * interference:
                return Loss.INTERFERENCE
        return None

    def _is_deaf(self, first: float, last: float) -> bool:
        return any(start < last and first < end for start, end in self._sending)
