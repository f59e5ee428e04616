"""Quasi-static Rayleigh fading, as in the paper's "Source/Channel Coding Trade-off"."""

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

from commonack.channels.base import Dice, LinkModel, PerDeviceModel, parse_parameters, whole, within

MAX_SNR_DB = 100
_EXAMPLE = "rayleigh:snr_db=-5,antennas=64,symbols=2048"
# A cap on the rate in bits a symbol, to avoid a float overflow. No SNR draw supports this rate.
_HOPELESS_RATE = 500
# 2^64 over the golden ratio, for Fibonacci hashing, which spreads consecutive identifiers evenly.
_GOLDEN = 0x9E3779B97F4A7C15
_NORMAL = NormalDist()


@dataclass(frozen=True)
class Rayleigh(LinkModel):
    """A datagram is lost when its rate, bits / symbols, exceeds log2(1 + SNR).

    The SNR is drawn anew for each device and round, from a Gamma distribution with shape
    `antennas` and mean `snr_db`.
    """

    snr_db: float
    antennas: int = 64
    symbols: int = 2048

    has_snr = True

    def erases(self, device: int, round: int, bits: int, dice: Dice) -> bool:
        snr = dice.gamma(device, round, self.antennas) * self._scale
        return math.log2(1 + snr) < bits / self.symbols

    def loss(self, bits: float) -> float:
        # Imported here because stations and agents never need the formula.
        from scipy.special import gammainc

        needed_snr = math.expm1(min(bits / self.symbols, _HOPELESS_RATE) * math.log(2))
        return float(gammainc(self.antennas, needed_snr / self._scale))

    def amplified(self, gain_db: float) -> "Rayleigh":
        return Rayleigh(self.snr_db + gain_db, self.antennas, self.symbols)

    @cached_property
    def _scale(self) -> float:
        return 10 ** (self.snr_db / 10) / self.antennas


@dataclass(frozen=True)
class Spread(PerDeviceModel):
    """Rayleigh links whose mean SNRs are normal in dB around `centre`'s, in steps of 0.1 dB.

    A device's quantile depends on its identifier alone. A weak device is thus weak in both
    directions, and a prediction can use exactly the SNRs that a run had.
    """

    centre: Rayleigh
    spread_db: float

    def link(self, device: int) -> Rayleigh:
        place = (device * _GOLDEN + 2**63) % 2**64
        quantile = ((place >> 12) + 0.5) / 2**52
        return self.centre.amplified(round(self.spread_db * _NORMAL.inv_cdf(quantile), 1))


def with_parameters(snr_db: float, values: dict[str, float]) -> Rayleigh:
    """A link with this mean SNR. `values` may set `antennas` and `symbols`. Raises InputError."""
    return Rayleigh(snr_db, **{name: whole(name, n, 10**9) for name, n in values.items()})


def parse(arguments: str) -> Rayleigh | Spread:
    values = parse_parameters(arguments, ["snr_db", "antennas", "symbols", "spread_db"], _EXAMPLE)
    snr_db = within("snr_db", values.pop("snr_db"), -MAX_SNR_DB, MAX_SNR_DB)
    spread_db = within("spread_db", values.pop("spread_db", 0), 0, 30)
    centre = with_parameters(snr_db, values)
    return Spread(centre, spread_db) if spread_db else centre
