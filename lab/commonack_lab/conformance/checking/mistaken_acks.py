"""ACKs as a device with one of the usual mistakes expects them.

If a device takes no true ACK but takes one of these, it has made that mistake. Each frame has
K = 1, for which a payload follows straight from the token's bit stream.
"""

import struct
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from commonack.keys import DeviceCipher, DeviceKey
from commonack.schemes import SCHEMES
from commonack.schemes.field import Vectors
from commonack.wire.diagnosis import NONCES
from commonack.wire.frame import FrameHeader
from commonack.wire.prefix import MURMUR_SEED
from commonack.wire.uplink import nonce_of
from commonack_lab.conformance.checking.frames import Draft
from commonack_lab.conformance.inspection.history import Sent
from commonack_lab.conformance.inspection.rules import Rule

_WORD = 2**64 - 1
_C1, _C2 = 0x87C37B91114253D5, 0x4CF5AD432745937F
# The variants of `ribbon` that share the stream of variant 0.
_RIBBON_VARIANTS = 24


def murmur(data: bytes, seed: int = MURMUR_SEED, byte_order: str = "<") -> bytes:
    """MurmurHash3_x64_128 of under 32 bytes. Unlike mmh3's, its seed may have 64 bits."""

    def rotated(word: int, by: int) -> int:
        return ((word & _WORD) << by | (word & _WORD) >> 64 - by) & _WORD

    def avalanche(half: int) -> int:
        for factor in (0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53):
            half = (half ^ half >> 33) * factor & _WORD
        return half ^ half >> 33

    h1 = h2 = seed
    for at in range(0, len(data), 16):
        k1, k2 = struct.unpack("<QQ", data[at : at + 16].ljust(16, b"\0"))
        h1 ^= rotated(k1 * _C1, 31) * _C2 & _WORD
        mixed_k2 = rotated(k2 * _C2, 33) * _C1 & _WORD
        if at + 16 <= len(data):
            h1 = (rotated(h1, 27) + h2) * 5 + 0x52DCE729 & _WORD
            h2 = (rotated(h2 ^ mixed_k2, 31) + h1) * 5 + 0x38495AB5 & _WORD
        else:
            h2 ^= mixed_k2
    h1, h2 = h1 ^ len(data), h2 ^ len(data)
    h1, h2 = avalanche(h1 + h2 & _WORD), avalanche(h1 + 2 * h2 & _WORD)
    return struct.pack(byte_order + "QQ", h1 + h2 & _WORD, h1 + 2 * h2 & _WORD)


class Dialect(NamedTuple):
    """One mistake, and the keys, nonce and hash that a device with it uses."""

    rule: Rule
    text: str
    key: DeviceKey
    nonce: Callable[[int, int], bytes] = nonce_of
    hash: Callable[[bytes], bytes] = murmur

    def draft(self, uplink: Sent, scheme: str, round_ms: int) -> Draft:
        """A frame of a keyed scheme that acknowledges the uplink in this dialect."""
        token = DeviceCipher(self.key).token(
            self.nonce(uplink.number, uplink.round).ljust(13, b"\0")
        )
        digest = self.hash(uplink.round.to_bytes(5) + b"\1" + token)
        stream = b"".join(self.hash(digest + b"\0" + j.to_bytes(2)) for j in range(8))
        variant, payload = _solve(scheme, stream)
        return Draft(FrameHeader(SCHEMES[scheme].code, uplink.round, 1, variant, round_ms), payload)


def dialects(key: DeviceKey) -> Iterator[Dialect]:
    """The usual mistakes, the likeliest first."""
    for name, secret in (("uplink_key", key.uplink), ("group_key", key.group)):
        text = f"it uses the wrong token key: its tokens are made with {name}"
        yield Dialect(Rule.TOKEN, text, replace(key, token=secret))
    hashes: dict[str, Callable[[bytes], bytes]] = {
        "it sign-extends Murmur's seed to 0xFFFFFFFF9E3779B9; the seed is unsigned": (
            lambda data: murmur(data, _WORD << 32 & _WORD | MURMUR_SEED)
        ),
        "its Murmur has the seed 0, not 0x9E3779B9": lambda data: murmur(data, 0),
        "it writes Murmur's h1 and h2 big-endian": lambda data: murmur(data, byte_order=">"),
    }
    for text, hash in hashes.items():
        yield Dialect(Rule.BIT_STREAM, text, key, hash=hash)
    # The first is the right nonce, and the next two are its likeliest mistakes.
    for text, nonce in list(NONCES.items())[1:3]:
        yield Dialect(Rule.TOKEN, f"in its tokens, {text}", key, nonce)


def _solve(scheme: str, stream: bytes) -> tuple[int, bytes]:
    """The variant and a payload that acknowledge the one token which has this stream."""
    words = struct.unpack("<32I", stream)
    match scheme:
        case "hash":
            return 0, stream[:8]
        case "bloom":
            return 0, sum({1 << (word * 96 >> 32) for word in words}).to_bytes(12, "little")
        case "le":
            field = Vectors(32, 1)
            return 0, field.scale(words[1], field.inverse(words[0] or 1)).to_bytes(4, "little")
    # In `ribbon` each plane has one bit, which is c if the variant's tail starts with a 1.
    bits = int.from_bytes(stream, "little")
    return next((v for v in range(_RIBBON_VARIANTS) if bits >> 32 + 3 * v & 1), 0), stream[:4]
