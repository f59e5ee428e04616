"""A datagram as a LoRa packet: its first byte, and its time on the air."""

import math
from functools import lru_cache

from commonack.errors import check_integer

# LoRaWAN's proprietary message type. Without it, an uplink's 0x40 would pass for a LoRaWAN uplink.
PROPRIETARY = b"\xe0"
SPREADING_FACTORS = range(7, 13)
UPLINK_KHZ = 125
LONGEST_PACKET = 255
# The denominator of the code rate, which is 4/5.
CODE_RATE = 5

# The preamble's 8 symbols, 4.25 to synchronise, and the 8 of the first block, with the header.
_FIXED_SYMBOLS = 20.25
# A symbol that lasts this many seconds carries two bits less, to tolerate a crystal's drift.
_LONG_SYMBOL = 0.016


def check_sf(option: str, sf: int) -> None:
    check_integer(option, sf, SPREADING_FACTORS[0], SPREADING_FACTORS[-1])


@lru_cache(maxsize=8192)
def airtime(
    sf: int, size: int, code_rate: int = CODE_RATE, *, crc: bool = True, khz: float = UPLINK_KHZ
) -> float:
    """The seconds that a packet of `size` bytes takes, with an explicit header."""
    bits = 8 * size - 4 * sf + 28 + 16 * crc
    bits_a_symbol = sf - 2 if symbol_time(sf, khz) > _LONG_SYMBOL else sf
    blocks = max(math.ceil(bits / (4 * bits_a_symbol)), 0)
    return (_FIXED_SYMBOLS + blocks * code_rate) * (1 << sf) / (1000 * khz)


def symbol_time(sf: int, khz: float = UPLINK_KHZ) -> float:
    return (1 << sf) / (1000 * khz)


def on_air(datagram_size: int) -> int:
    """The length of the packet that carries a datagram."""
    return len(PROPRIETARY) + datagram_size
