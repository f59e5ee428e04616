"""A LoRa cell's settings, from `--radio lora:...`, and each device's place in it."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from commonack.channels.base import Dice, parse_parameters, whole, within
from commonack.errors import InputError
from commonack.lora.packets import CODE_RATE, SPREADING_FACTORS, UPLINK_KHZ, airtime, on_air
from commonack.lora.regions import Region

# The weakest packet that is received at each spreading factor, in dBm. Like the table of isolation
# below, these are the values of ns-3's lorawan module.
GATEWAY_SENSITIVITY = {7: -130, 8: -132.5, 9: -135, 10: -137.5, 11: -140, 12: -142.5}
DEVICE_SENSITIVITY = {7: -124, 8: -127, 9: -130, 10: -133, 11: -135, 12: -137}
# The noise at which those of a gateway are LoRa's least SNRs, from -7.5 dB at SF7 to -20 at SF12.
GATEWAY_NOISE_DBM = -122.5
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

# Frames go at a spreading factor that leaves the farthest device this many standard deviations of
# the fading to spare, so that it hears 98% of them.
_SPARE_DEVIATIONS = 2

_EXAMPLE = "lora:radius_m=3000,channels=8"
# The least and the most of each parameter of `--radio`, and those that are whole numbers.
_LIMITS = {
    "radius_m": (1, 1_000_000),
    "power_dbm": (-30, 40),
    "gateway_dbm": (-30, 40),
    "loss_db": (0, 200),
    "exponent": (1, 10),
    "fading_db": (0, 20),
    "margin_db": (-20, 40),
    "channels": (1, 128),
    "demodulators": (1, 1024),
    "capture_db": (0, 300),
    "duty": (0.001, 1),
    "uplink_sf": (SPREADING_FACTORS[0], SPREADING_FACTORS[-1]),
    "code_rate": (5, 8),
    "clock_ppm": (0, 50_000),
}
_DEFAULT_DBM = 14
_WHOLE = ("channels", "demodulators", "uplink_sf", "code_rate")
_RING = re.compile(r"\s*([0-9]*\.?[0-9]+)\s*(?:-\s*([0-9]*\.?[0-9]+)\s*)?")


class Place(NamedTuple):
    """A device's spreading factor, and its level: the mean power of its uplinks at the gateway."""

    sf: int
    dbm: float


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
    power_dbm: float
    gateway_dbm: float
    loss_db: float = 7.7
    exponent: float = 3.76
    fading_db: float = 0
    margin_db: float | None = None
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
        return self.place_with(
            self.power_dbm - self.loss_db - 10 * self.exponent * math.log10(max(metres, 1))
        )

    def place_with(self, dbm: float) -> Place:
        """The place of a device with this level."""
        factors = self.region.longest_uplinks
        enough = (sf for sf in factors if dbm >= self.least_level(sf))
        return Place(self.uplink_sf or next(enough, max(factors)), dbm)

    def least_level(self, sf: int) -> float:
        """The lowest level at which a device chooses this spreading factor for its uplinks."""
        if self.margin_db is None:
            return DEVICE_SENSITIVITY[sf]
        return GATEWAY_SENSITIVITY[sf] + self.margin_db

    def spare_db(self, place: Place, sf: int, gateway_dbm: float | None = None) -> float:
        """How far the gateway's packets at `sf` may fade before this device misses them."""
        sent = self.gateway_dbm if gateway_dbm is None else gateway_dbm
        # A wider channel lets in more noise.
        sensitivity = DEVICE_SENSITIVITY[sf] + 10 * math.log10(
            self.region.downlink_khz / UPLINK_KHZ
        )
        return place.dbm + (sent - self.power_dbm) - sensitivity

    def chance_of(self, spare_db: float) -> float:
        """The chance that a packet with so much to spare is still strong enough after its fade."""
        if not self.fading_db:
            return float(spare_db >= 0)
        return math.erfc(-spare_db / self.fading_db / math.sqrt(2)) / 2

    @property
    def frame_sf(self) -> int:
        """The frames' spreading factor, unless an option sets it."""
        return self.sf_to_reach(self.place_at(self.radius_m))

    def sf_to_reach(self, place: Place, deviations: float = _SPARE_DEVIATIONS) -> int:
        """The lowest spreading factor that leaves room for such a fade, or else the highest."""
        needed = deviations * self.fading_db
        enough = (sf for sf in SPREADING_FACTORS if self.spare_db(place, sf) >= needed)
        return next(enough, SPREADING_FACTORS[-1])

    def reach(self, dbm: float) -> float:
        """The distance in metres at which a device's level has fallen to this."""
        return float(10 ** ((self.power_dbm - self.loss_db - dbm) / 10 / self.exponent))

    def problem(self, ring: Ring, frame_sf: int, uplink_bytes: int) -> str | None:
        """Why a ring's farthest devices would miss or lose most packets, or None."""
        edge = self.place_at(ring.farthest)
        for what, sf, spare in (
            ("frames", frame_sf, self.spare_db(edge, frame_sf)),
            ("uplinks", edge.sf, edge.dbm - GATEWAY_SENSITIVITY[edge.sf]),
        ):
            if spare < 0:
                reach = self.reach(edge.dbm - spare)
                return f"{what} at SF{sf} reach {reach:,.0f} m of its {ring.farthest:,.0f}"
        longest = self.region.longest_uplinks[edge.sf]
        if (surplus := on_air(uplink_bytes) - longest) > 0:
            return (
                f"its farthest devices send at SF{edge.sf}, where {self.region.uplink_limit} "
                f"allows {longest} bytes, and an uplink has {surplus} more"
            )
        return None

    def uplink_airtime(self, sf: int, size: int) -> float:
        return airtime(sf, size, self.code_rate)

    def needed_ratio(self, sf: int, interfering_sf: int) -> float:
        """The least ratio of a packet's energy to that of interference at one spreading factor."""
        first = SPREADING_FACTORS[0]
        isolation = _ISOLATION_DB[interfering_sf - first][sf - first]
        return float(10 ** ((self.capture_db if sf == interfering_sf else isolation) / 10))


class Places:
    """Where a seed puts each device. A place depends only on the seed, the device and its ring."""

    def __init__(self, cell: Cell, seed: int) -> None:
        self._cell = cell
        self._dice = Dice(f"{seed} places")

    def of(self, device: int, ring: Ring) -> Place:
        return self._cell.place(self._dice.first(device, 0), ring)


def energy_mj(sending: float, listening: float, seconds: float) -> float:
    """A radio's energy over `seconds`, for the rest of which it sleeps."""
    asleep = max(seconds - sending - listening, 0)
    return _SENDING_MW * sending + _LISTENING_MW * listening + _ASLEEP_MW * asleep


def parse_cell(spec: str, region: Region) -> Cell:
    """The cell that `--radio` describes. Raises InputError."""
    given = radio_parameters(spec)
    if (sf := given.get("uplink_sf")) and sf not in region.longest_uplinks:
        raise InputError(f"{region.uplink_limit} allows no uplink at SF{sf}", option="radio")
    # The limits on a packet's length count on the usual code rate.
    if region.uplink_duty == 1 and given.get("code_rate", CODE_RATE) != CODE_RATE:
        raise InputError(f"{region.uplink_limit} is modelled only at code_rate=5", option="radio")
    dbm = given.get("power_dbm", _DEFAULT_DBM)
    defaults: dict[str, Any] = {
        "channels": region.uplink_channels,
        "duty": region.uplink_duty,
        "power_dbm": dbm,
        "gateway_dbm": dbm,
    }
    return Cell(region=region, **defaults | given)


def radio_parameters(spec: str) -> dict[str, Any]:
    """The parameters that a value of `--radio` names. Raises InputError."""
    name, _, arguments = spec.partition(":")
    if name.strip().lower() != "lora":
        raise InputError(f"no radio {name!r}; write lora, or like {_EXAMPLE}", option="radio")
    try:
        given = parse_parameters(arguments, list(_LIMITS), _EXAMPLE, first_required=False)
        for name, value in given.items():
            low, high = _LIMITS[name]
            within(name, value, low, high)
            given[name] = whole(name, value, int(high)) if name in _WHOLE else value
    except InputError as error:
        raise InputError(error.problem, option="radio") from None
    return given


def radio_text(parameters: Mapping[str, float]) -> str:
    """The value of `--radio` that has these parameters."""
    return "lora:" + ",".join(f"{name}={value:.12g}" for name, value in parameters.items())
