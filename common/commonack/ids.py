"""Device identifiers, message numbers and round numbers: their sizes, and how they are written."""

import re
from collections.abc import Iterable

from commonack.errors import InputError

MAX_DEVICE = 2**64 - 1
# Identifier widths. In a scheme that lists identifiers, the header's variant indexes this.
ID_BITS = (32, 64)
BOOT_BITS = 40
SEQ_BITS = 24
SEQ_MASK = (1 << SEQ_BITS) - 1
# A message number is boot * 2^SEQ_BITS + seq, so a seq that wraps carries into the boot.
NUMBERS = 1 << (BOOT_BITS + SEQ_BITS)
ROUNDS = 2**40
# A station starts at a random round each time, so two rounds that are closer than this are taken to
# come from the same run of one station.
SAME_START = 2**16


def distance(later: int, earlier: int, modulus: int) -> int:
    """How far `later` is ahead of `earlier` on a counter that wraps; negative if it is behind."""
    return (later - earlier + modulus // 2) % modulus - modulus // 2


def id_bits(devices: Iterable[int]) -> int:
    """The identifier width: 32 bits if all these identifiers fit, and otherwise 64."""
    return 64 if max(devices, default=0) >> 32 else 32


def split_number(number: int) -> tuple[int, int]:
    """A message number's boot and seq."""
    return divmod(number, 1 << SEQ_BITS)


def join_number(boot: int, seq: int) -> int:
    return boot << SEQ_BITS | seq


def format_device(device: int) -> str:
    return device.to_bytes(8 if device >> 32 else 4).hex()


def format_boot(boot: int) -> str:
    return boot.to_bytes(BOOT_BITS // 8).hex()


def format_message(device: int, number: int) -> str:
    """A message's name in logs: DEVICE-BOOT-SEQ."""
    return f"{format_device(device)}-{(number >> SEQ_BITS).to_bytes(5).hex()}-{number & SEQ_MASK}"


def parse_device(text: str) -> int:
    """Read an identifier as people type it: decimal, or hex after 0x. Raises InputError."""
    text = text.strip().lower()
    if not re.fullmatch(r"[0-9]{1,64}|0x[0-9a-f]+", text):
        raise InputError(f"{text!r} is not a device identifier; write it like 42 or 0x2a")
    device = int(text, 16 if text.startswith("0x") else 10)
    if device > MAX_DEVICE:
        raise InputError(f"the device identifier {text} is longer than 64 bits")
    return device
