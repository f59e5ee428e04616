"""An item's pseudo-random bits in one round (docs/protocol.md, "The bit stream").

MurmurHash3's outputs under different seeds are related on short inputs, so the seed is fixed and
everything that varies goes into the message.
"""

from collections.abc import Callable
from functools import lru_cache

from mmh3 import mmh3_x64_128_digest as murmur
from mmh3 import mmh3_x64_128_uintdigest as murmur_number

from commonack.schemes.base import Item, check_identifier
from commonack.wire.prefix import MURMUR_SEED

_BLOCK_BITS = 128


def _tagged(item: Item) -> bytes:
    """An item's bytes for hashing, after a type byte that keeps integers and bytes distinct."""
    if isinstance(item, bytes | bytearray | memoryview):
        return b"\x01" + item
    return b"\x00" + check_identifier(item).to_bytes(8)


def plain(item: Item) -> Item:
    """An item as bytes or a Python integer, as the kernel takes it. Raises InputError."""
    if type(item) is bytes:
        return item
    is_bytes = isinstance(item, bytes | bytearray | memoryview)
    return bytes(item) if is_bytes else check_identifier(item)


@lru_cache(maxsize=64)
def _labels(variant: int, blocks: int) -> list[bytes]:
    """For each block, the suffix that is hashed with the digest: the variant and its own index."""
    return [bytes([variant]) + j.to_bytes(2) for j in range(blocks)]


def digest(item: Item, round: int) -> bytes:
    """The 16 bytes that an item's stream is made from."""
    return murmur(round.to_bytes(5) + _tagged(item), MURMUR_SEED)


def bit_stream(item: Item, round: int, variant: int, bits: int) -> int:
    """The first `bits` bits of an item's stream; the first is the least significant."""
    start = digest(item, round)
    blocks = [
        murmur(start + label, MURMUR_SEED) for label in _labels(variant, -(-bits // _BLOCK_BITS))
    ]
    return int.from_bytes(b"".join(blocks), "little") & ((1 << bits) - 1)


def block_hasher(round: int, variant: int) -> Callable[[Item], tuple[int, int, int]]:
    """A function from an item to the first three blocks of its `bit_stream`, as integers."""
    salt = round.to_bytes(5)
    for_tokens = salt + _tagged(b"")
    first, second, third = _labels(variant, 3)

    def blocks(item: Item) -> tuple[int, int, int]:
        digest = murmur(
            for_tokens + item if type(item) is bytes else salt + _tagged(item), MURMUR_SEED
        )
        return (
            murmur_number(digest + first, MURMUR_SEED),
            murmur_number(digest + second, MURMUR_SEED),
            murmur_number(digest + third, MURMUR_SEED),
        )

    return blocks
