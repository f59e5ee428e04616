"""Where an agent's messages come from: a random or periodic load, or a schedule to replay."""

import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from itertools import count, pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

from commonack.errors import InputError, check_integer, check_range
from commonack.ids import MAX_DEVICE
from commonack.wire.uplink import MAX_PAYLOAD

if TYPE_CHECKING:
    from commonack.files.log import TrafficRead

MAX_DEVICES = 1_000_000


class Arrival(NamedTuple):
    """A message that appears `time` seconds after the traffic starts."""

    time: float
    device: int
    payload: bytes


class Expiry(Arrival):
    """After periodic traffic has ended, the time at which a device's next message was due."""


@dataclass(frozen=True, kw_only=True)
class RandomTraffic:
    """Random messages from consecutive devices, for `rounds` rounds or else without end."""

    first_device: int = 1
    devices: int
    rounds: int | None
    payload_bytes: int = 32

    def __post_init__(self) -> None:
        check_integer("devices", self.devices, 1, MAX_DEVICES)
        check_integer("id", self.first_device, 0, MAX_DEVICE + 1 - self.devices)
        if self.rounds is not None:
            check_integer("rounds", self.rounds, 1, 1_000_000_000)
        check_integer("payload_bytes", self.payload_bytes, 0, MAX_PAYLOAD)

    def generator(self, seed: int) -> random.Random:
        # Replicas may share a seed but never their identifiers, so each gets its own traffic.
        return random.Random(f"{seed} traffic {self.first_device}")


def _poisson_times(rng: random.Random, rate: float, end: float) -> Iterator[float]:
    elapsed = 0.0
    while (elapsed := elapsed + rng.expovariate(rate)) < end:
        yield elapsed


@dataclass(frozen=True, kw_only=True)
class Poisson(RandomTraffic):
    """Poisson traffic, with a mean of `arrivals` new messages a round over all devices.

    Retransmissions come on top of that.
    """

    arrivals: float

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("arrivals", self.arrivals, 1e-6, 1_000_000)

    @property
    def mean(self) -> float:
        return self.arrivals

    @property
    def expected_messages(self) -> float | None:
        return None if self.rounds is None else self.arrivals * self.rounds

    def generate(self, period: float, seed: int) -> Iterator[Arrival]:
        rng = self.generator(seed)
        for elapsed in _poisson_times(rng, self.arrivals, self.rounds or math.inf):
            device = self.first_device + rng.randrange(self.devices)
            yield Arrival(elapsed * period, device, rng.randbytes(self.payload_bytes))


@dataclass(frozen=True, kw_only=True)
class TopUp(RandomTraffic):
    """The paper's load: a Poisson number of devices sends in each round, with mean `senders`.

    Retransmitting devices count towards that number, and idle ones top it up with new messages.
    """

    senders: float

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("senders", self.senders, 1e-6, MAX_DEVICES // 2)
        if self.devices < 2 * self.senders:
            raise InputError(
                f"{self.senders:g} senders a round need at least {math.ceil(2 * self.senders)} "
                f"devices to draw from, not {self.devices}",
                option="devices",
            )

    @property
    def mean(self) -> float:
        return self.senders

    @property
    def expected_messages(self) -> float | None:
        return None

    def fill(self, rng: random.Random, sending: int, taken: set[int]) -> Iterator[Arrival]:
        """One round's new messages, which top up the `sending` devices that will send anyway.

        Each goes to a device that is not in `taken`, and that device is added to it.
        """
        wanted = sum(1 for _ in _poisson_times(rng, self.senders, 1)) - sending
        for _ in range(min(wanted, self.devices - len(taken))):
            device = self.first_device + rng.randrange(self.devices)
            while device in taken:
                device = self.first_device + rng.randrange(self.devices)
            taken.add(device)
            yield Arrival(0, device, rng.randbytes(self.payload_bytes))


@dataclass(frozen=True, kw_only=True)
class Periodic(RandomTraffic):
    """Each device has one message in every `seconds`, at a phase of its own.

    A message that has no ACK when its device's next one is due is given up, the last one too.
    """

    seconds: float

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("period", self.seconds, 0.001, 100_000_000)

    @property
    def expected_messages(self) -> float | None:
        return None

    def as_poisson(self, round_seconds: float) -> Poisson:
        """Poisson traffic with the same mean, which is much alike if the devices are many."""
        arrivals = min(max(self.devices * round_seconds / self.seconds, 1e-6), 1e6)
        shared = {field.name: getattr(self, field.name) for field in fields(RandomTraffic)}
        return Poisson(arrivals=arrivals, **shared)

    def generate(self, period: float, seed: int) -> Iterator[Arrival]:
        rng, end = self.generator(seed), (self.rounds or math.inf) * period
        phases = sorted((rng.random(), self.first_device + n) for n in range(self.devices))
        for cycle in count():
            for phase, device in phases:
                time = (cycle + phase) * self.seconds
                if time < end:
                    yield Arrival(time, device, rng.randbytes(self.payload_bytes))
                elif time < end + self.seconds:
                    yield Expiry(time, device, b"")
                else:
                    return


@dataclass(frozen=True)
class Replay:
    """Messages in order of time, played `speed` times faster. `read` describes their file."""

    schedule: Sequence[Arrival]
    speed: float = 1.0
    read: "TrafficRead | None" = None

    def __post_init__(self) -> None:
        check_range("speed", self.speed, 1e-6, 1_000_000_000)

    @property
    def expected_messages(self) -> float | None:
        return len(self.schedule)

    def generate(self, period: float, seed: int) -> Iterator[Arrival]:
        for time, device, payload in self.schedule:
            yield Arrival(time / self.speed, device, payload)


Traffic = Poisson | TopUp | Periodic | Replay


def devices_of(traffic: Traffic) -> Sequence[int]:
    """The identifiers of the devices that may send, in rising order."""
    if isinstance(traffic, Replay):
        return sorted({arrival.device for arrival in traffic.schedule})
    return range(traffic.first_device, traffic.first_device + traffic.devices)


def divide(traffic: Traffic, parts: int) -> list[Traffic]:
    """Split a load among `parts` agents, each with devices of its own. Raises InputError."""
    devices = devices_of(traffic)
    edges = [len(devices) * part // parts for part in range(parts + 1)]
    divided: list[Traffic] = []
    for low, high in pairwise(edges):
        if isinstance(traffic, Replay):
            first, last = devices[low], devices[high - 1]
            schedule = [arrival for arrival in traffic.schedule if first <= arrival.device <= last]
            divided.append(replace(traffic, schedule=schedule))
            continue
        share: dict[str, Any] = {"first_device": devices[low], "devices": high - low}
        if not isinstance(traffic, Periodic):
            load = "arrivals" if isinstance(traffic, Poisson) else "senders"
            share[load] = traffic.mean * (high - low) / traffic.devices
        divided.append(replace(traffic, **share))
    return divided
