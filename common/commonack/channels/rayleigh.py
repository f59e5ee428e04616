"""Quasi-static Rayleigh fading, as in the paper's "Source/Channel Coding Trade-off"."""

import math
from dataclasses import dataclass
from typing import Self

from commonack.channels.base import ChannelModel, parse_parameters
from commonack.channels.dice import Dice
from commonack.errors import InputError

_EXAMPLE = "rayleigh:snr_db=-5,antennas=64,symbols=2048"
# No fade carries this many bits a symbol, and a higher rate would overflow a float.
_HOPELESS_RATE = 500


@dataclass(frozen=True)
class Rayleigh(ChannelModel):
    """A datagram is lost when its rate, bits / symbols, exceeds log2(1 + SNR).

    The SNR is drawn anew for each device and round, from a Gamma distribution with shape
    `antennas` and mean `snr_db`.
    """

    snr_db: float
    antennas: int = 64
    symbols: int = 2048

    @classmethod
    def parse(cls, arguments: str) -> Self:
        values = parse_parameters(arguments, ["snr_db", "antennas", "symbols"], _EXAMPLE)
        snr_db = values.pop("snr_db")
        if not -100 <= snr_db <= 100:
            raise InputError(f"snr_db must be from -100 to 100, not {snr_db:g}")
        for name, value in values.items():
            if not (1 <= value <= 1e9 and value.is_integer()):
                raise InputError(f"{name} must be a whole number from 1 to 10^9, not {value:g}")
        return cls(snr_db, **{name: int(value) for name, value in values.items()})

    def erases(self, device: int, round: int, bits: int, dice: Dice) -> bool:
        snr = dice.at(device, round).gammavariate(self.antennas, self._scale())
        return math.log2(1 + snr) < bits / self.symbols

    def loss(self, bits: int) -> float:
        # Imported here because stations and agents never need the formula.
        from scipy.special import gammainc

        needed_snr = math.expm1(min(bits / self.symbols, _HOPELESS_RATE) * math.log(2))
        return float(gammainc(self.antennas, needed_snr / self._scale()))

    def _scale(self) -> float:
        return 10 ** (self.snr_db / 10) / self.antennas
