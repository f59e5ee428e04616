"""An item's pseudo-random bits in one round (docs/protocol.md, "The bit stream").

MurmurHash3's outputs under different seeds are related on short inputs, so the seed is fixed and
everything that varies goes into the message.
"""

from mmh3 import mmh3_x64_128_digest as murmur

from commonack.schemes.base import Item, check_identifier

_SEED = 0x9E3779B9
_BLOCK_BITS = 128


def bit_stream(item: Item, round: int, variant: int, bits: int) -> int:
    """The first `bits` bits of an item's stream; the first is the least significant."""
    if isinstance(item, bytes | bytearray | memoryview):
        tagged = b"\x01" + item
    else:
        tagged = b"\x00" + check_identifier(item).to_bytes(8)
    prefix = murmur(round.to_bytes(5) + tagged, _SEED) + bytes([variant])
    blocks = [murmur(prefix + j.to_bytes(2), _SEED) for j in range(-(-bits // _BLOCK_BITS))]
    return int.from_bytes(b"".join(blocks), "little") & ((1 << bits) - 1)
