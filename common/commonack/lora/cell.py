"""A LoRa cell's settings, from `--radio lora:...`, and each device's place in it."""

import math
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

from commonack.channels.base import parse_parameters, whole, within
from commonack.errors import InputError
from commonack.lora.packets import CODE_RATE, SPREADING_FACTORS, airtime
from commonack.lora.regions import Region

# The weakest packet that is received at each spreading factor, in dBm. Like the table of isolation
# below, these are the values of ns-3's lorawan module.
GATEWAY_SENSITIVITY = {7: -130, 8: -132.5, 9: -135, 10: -137.5, 11: -140, 12: -142.5}
DEVICE_SENSITIVITY = {7: -124, 8: -127, 9: -130, 10: -133, 11: -135, 12: -137}
# The dB of energy that a packet needs over the interference of another spreading factor. A row is
# the interferer's factor, and a column the packet's. The diagonal is a cell's `capture_db`.
_ISOLATION_DB = (
    (0, -24, -27, -30, -33, -36),
    (-16, 0, -27, -30, -33, -36),
    (-18, -20, 0, -30, -33, -36),
    (-19, -22, -23, 0, -33, -36),
    (-19, -22, -25, -26, 0, -36),
    (-20, -22, -25, -28, -29, 0),
)
# A device's power in milliwatts: 28 mA, 11.2 mA and 1.5 µA at 3.3 V.
_SENDING_MW, _LISTENING_MW, _ASLEEP_MW = 92.4, 36.96, 0.00495

_EXAMPLE = "lora:radius_m=3000,channels=8"
# The least and the most of each parameter of `--radio`, and those that are whole numbers.
_LIMITS = {
    "radius_m": (1, 1_000_000),
    "power_dbm": (-30, 40),
    "loss_db": (0, 200),
    "exponent": (1, 10),
    "channels": (1, 128),
    "demodulators": (1, 1024),
    "capture_db": (0, 300),
    "duty": (0.001, 1),
    "uplink_sf": (SPREADING_FACTORS[0], SPREADING_FACTORS[-1]),
    "code_rate": (5, 8),
    "clock_ppm": (0, 50_000),
}
_WHOLE = ("channels", "demodulators", "uplink_sf", "code_rate")
_RING = re.compile(r"\s*([0-9]*\.?[0-9]+)\s*(?:-\s*([0-9]*\.?[0-9]+)\s*)?")


class Place(NamedTuple):
    """A device's spreading factor, and the power at which it and the gateway hear each other."""

    sf: int
    dbm: float

    def hears(self, sf: int) -> bool:
        return self.dbm >= DEVICE_SENSITIVITY[sf]


class Ring(NamedTuple):
    """The distances from the gateway, in metres, between which a fleet's devices lie evenly."""

    nearest: float
    farthest: float

    def distance(self, share: float) -> float:
        """The distance that is farther than this share of the devices."""
        hole = (self.nearest / self.farthest) ** 2 if self.nearest else 0
        return self.farthest * math.sqrt(hole + share * (1 - hole))

    def share_within(self, metres: float) -> float:
        """The share of the devices that are nearer than this distance, which is inside the ring."""
        return (metres**2 - self.nearest**2) / (self.farthest**2 - self.nearest**2)


@dataclass(frozen=True, kw_only=True)
class Cell:
    """One gateway, and the disc that its devices lie in. docs/lora-model.md has each field."""

    region: Region
    radius_m: float = 6400
    power_dbm: float = 14
    loss_db: float = 7.7
    exponent: float = 3.76
    channels: int
    demodulators: int = 8
    capture_db: float = 6
    duty: float
    uplink_sf: int | None = None
    code_rate: int = CODE_RATE
    clock_ppm: float = 100

    def ring(self, distance_m: str | float | None) -> Ring:
        """The ring that this option describes, by default the whole disc. Raises InputError."""
        if distance_m is None:
            return Ring(0, self.radius_m)
        match = _RING.fullmatch(str(distance_m))
        if match is None:
            problem = f"write metres, like 2500 or 1000-3000, and not {distance_m!r}"
        elif (ring := Ring(float(match[1]), float(match[2] or match[1]))).nearest > ring.farthest:
            problem = f"write the shorter distance first, like {match[2]}-{match[1]}"
        elif ring.farthest > self.radius_m:
            problem = f"{ring.farthest:.10g} m is beyond the cell's radius of {self.radius_m:.10g}"
        else:
            return ring
        raise InputError(problem, option="distance_m")

    def place(self, share: float, ring: Ring | None = None) -> Place:
        """The place that is farther from the gateway than this share of a ring, or of the disc."""
        return self.place_at((ring or self.ring(None)).distance(share))

    def place_at(self, metres: float) -> Place:
        dbm = self.power_dbm - self.loss_db - 10 * self.exponent * math.log10(max(metres, 1))
        return Place(self.uplink_sf or _lowest_sf(dbm), dbm)

    @property
    def frame_sf(self) -> int:
        """The lowest spreading factor that is heard at the edge, or else the highest."""
        return self.sf_to_reach(self.radius_m)

    def sf_to_reach(self, metres: float) -> int:
        return _lowest_sf(self.place_at(metres).dbm)

    def reach(self, dbm: float) -> float:
        """The distance in metres at which the power has fallen to this."""
        return float(10 ** ((self.power_dbm - self.loss_db - dbm) / 10 / self.exponent))

    def problem(self, ring: Ring, frame_sf: int, uplink_bytes: int) -> str | None:
        """Why a ring's farthest devices can't take part, or None if they can."""
        edge = self.place_at(ring.farthest)
        if not edge.hears(frame_sf):
            reach = self.reach(DEVICE_SENSITIVITY[frame_sf])
            return f"frames at SF{frame_sf} reach {reach:,.0f} m of its {ring.farthest:,.0f}"
        if (surplus := uplink_bytes - self.region.longest_datagram(edge.sf)) > 0:
            return (
                f"its farthest devices send at SF{edge.sf}, where {self.region.name} allows "
                f"{self.region.longest_packets[edge.sf]} bytes, and an uplink has {surplus} more"
            )
        return None

    def uplink_airtime(self, sf: int, size: int) -> float:
        return airtime(sf, size, self.code_rate)

    def needed_ratio(self, sf: int, interfering_sf: int) -> float:
        """The least ratio of a packet's energy to that of interference at one spreading factor."""
        first = SPREADING_FACTORS[0]
        isolation = _ISOLATION_DB[interfering_sf - first][sf - first]
        return float(10 ** ((self.capture_db if sf == interfering_sf else isolation) / 10))


def energy_mj(sending: float, listening: float, seconds: float) -> float:
    """A radio's energy over `seconds`, for the rest of which it sleeps."""
    asleep = max(seconds - sending - listening, 0)
    return _SENDING_MW * sending + _LISTENING_MW * listening + _ASLEEP_MW * asleep


def _lowest_sf(dbm: float) -> int:
    heard = (sf for sf in SPREADING_FACTORS if dbm >= DEVICE_SENSITIVITY[sf])
    return next(heard, SPREADING_FACTORS[-1])


def parse_cell(spec: str, region: Region) -> Cell:
    """The cell that `--radio` describes. Raises InputError."""
    name, _, arguments = spec.partition(":")
    if name.strip().lower() != "lora":
        raise InputError(f"no radio {name!r}; write lora, or like {_EXAMPLE}", option="radio")
    settings: dict[str, Any] = {"channels": region.uplink_channels, "duty": region.uplink_duty}
    try:
        given = parse_parameters(arguments, list(_LIMITS), _EXAMPLE, first_required=False)
        for name, (low, high) in _LIMITS.items():
            if name in given:
                value = within(name, given[name], low, high)
                settings[name] = whole(name, value, int(high)) if name in _WHOLE else value
    except InputError as error:
        raise InputError(error.problem, option="radio") from None
    return Cell(region=region, **settings)
