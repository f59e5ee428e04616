"""Where an agent's messages come from: Poisson arrivals, or a schedule to replay."""

import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from commonack.errors import check_integer, check_range
from commonack.ids import MAX_DEVICE
from commonack.wire.uplink import MAX_PAYLOAD

MAX_DEVICES = 1_000_000


class Arrival(NamedTuple):
    """A message that appears `time` seconds after the traffic starts."""

    time: float
    device: int
    payload: bytes


@dataclass(frozen=True, kw_only=True)
class Poisson:
    """A mean of `arrivals` random messages a round over all devices; endless without `rounds`."""

    first_device: int = 1
    devices: int
    arrivals: float
    rounds: int | None
    payload_bytes: int = 32

    def __post_init__(self) -> None:
        check_integer("devices", self.devices, 1, MAX_DEVICES)
        check_integer("id", self.first_device, 0, MAX_DEVICE + 1 - self.devices)
        check_range("arrivals", self.arrivals, 1e-6, 1_000_000)
        if self.rounds is not None:
            check_integer("rounds", self.rounds, 1, 1_000_000_000)
        check_integer("payload_bytes", self.payload_bytes, 0, MAX_PAYLOAD)

    @property
    def expected_messages(self) -> float | None:
        return None if self.rounds is None else self.arrivals * self.rounds

    def generate(self, period: float, seed: int) -> Iterator[Arrival]:
        # Replicas may share a seed, but not their identifiers.
        rng = random.Random(f"{seed} traffic {self.first_device}")
        end = math.inf if self.rounds is None else self.rounds
        elapsed = 0.0
        while (elapsed := elapsed + rng.expovariate(self.arrivals)) < end:
            device = self.first_device + rng.randrange(self.devices)
            yield Arrival(elapsed * period, device, rng.randbytes(self.payload_bytes))


@dataclass(frozen=True)
class Replay:
    """Messages in order of time, played `speed` times faster."""

    schedule: Sequence[Arrival]
    speed: float = 1.0

    def __post_init__(self) -> None:
        check_range("speed", self.speed, 1e-6, 1_000_000_000)

    @property
    def expected_messages(self) -> float | None:
        return len(self.schedule)

    def generate(self, period: float, seed: int) -> Iterator[Arrival]:
        for time, device, payload in self.schedule:
            yield Arrival(time / self.speed, device, payload)


Traffic = Poisson | Replay


class Player:
    """Plays traffic against the time that its caller passes in."""

    def __init__(self, traffic: Traffic | None, seed: int) -> None:
        self.finished = traffic is None
        self.deadline = math.inf
        self._traffic = traffic
        self._seed = seed
        self._start = 0.0
        self._arrivals: Iterator[Arrival] = iter(())
        self._next: Arrival | None = None

    def start(self, at: float, period: float) -> None:
        """Begin at time `at`. Later calls do nothing."""
        if self._traffic is not None:
            self._start, self._arrivals = at, self._traffic.generate(period, self._seed)
            self._traffic = None
            self._advance()

    def take(self) -> Arrival:
        """The message that is due at `deadline`."""
        arrival = self._next
        assert arrival is not None
        self._advance()
        return arrival

    def stop(self) -> None:
        self._traffic, self._arrivals = None, iter(())
        self._advance()

    def _advance(self) -> None:
        self._next = next(self._arrivals, None)
        self.finished = self._next is None
        self.deadline = math.inf if self._next is None else self._start + self._next.time
