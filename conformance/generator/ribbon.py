"""Vectors for `ribbon`'s inner values, worked out bit by bit as docs/protocol.md gives them."""

from collections.abc import Iterator
from itertools import count
from typing import Any

import mmh3

from commonack.ids import format_device
from commonack.keys import DeviceCipher, Mac
from commonack.schemes import SCHEMES, decode_payload
from commonack.wire.frame import FrameHeader, seal_frame
from commonack.wire.uplink import nonce_of
from conformance.generator.network import DEVICE, FIRST_NUMBER, FIRST_ROUND, KEY

# Each frame's K, its B, and the variants that it may have.
_FRAMES = {
    "no band": (3, 32, range(24)),
    "a band of under 128 bits": (40, 296, range(24)),
    "a band that moves": (200, 1336, range(24)),
    "an extra plane of over 128 bits": (300, 1160, range(24)),
    "the second group of variants": (100, 696, range(24, 48)),
    "a variant with spare bits": (30, 256, range(48, 64)),
    "32 planes": (2, 128, range(24)),
    "over 1024 tokens": (1100, 4096, range(48)),
}
# The device's messages that are tested in each frame, of those in it and of those not.
_HITS, _MISSES = 3, 2


def _murmur(data: bytes) -> bytes:
    return mmh3.mmh3_x64_128_digest(data, 0x9E3779B9)


def _bits(data: bytes) -> list[int]:
    return [byte >> i & 1 for byte in data for i in range(8)]


def _text(bits: list[int]) -> str:
    return "".join(map(str, bits))


def work_out(token: bytes, round: int, k: int, v: int, payload: bytes) -> dict[str, Any]:
    """The values on the way to one token's result, under the page's names."""
    z = _bits(payload)
    m = k + max(k - 1024, 0) // 32 + max(v - 47, 0) * (1 + k // 256)
    b, t = min(len(z) // m, 32), min(m, 8)
    r = 0 if b == 32 or v >= 48 else len(z) % m
    prefix = _murmur(round.to_bytes(5) + b"\1" + token) + bytes([v // 24 if v < 48 else v])
    stream = b"".join(_murmur(prefix + j.to_bytes(2)) for j in range(3))
    bits = _bits(stream)
    u, s = int.from_bytes(stream[32:35], "little"), int.from_bytes(stream[45:], "little")
    tail_bits = bits[32 + 3 * (v % 24) :][:t]

    def start(n: int) -> int:
        return max(min(u * n // 2**24 - 88, n - 128), 0)

    def band(a: int, n: int) -> int:
        return sum(bits[128 + i] & z[a + start(n) + i] for i in range(min(n, 128))) % 2

    def tail(a: int) -> int:
        return sum(tail_bits[i] & z[a + i] for i in range(t)) % 2

    planes = [tail(p * m) ^ band(p * m + t, m - t) for p in range(b)]
    has_extra = (s + v * 0x9E3779) % 2**24 < r * 2**24 // m
    return {
        **{"token": token.hex(), "stream": stream.hex(), "m": m, "b": b, "r": r, "t": t},
        **{"c": _text(bits[:b]), "tail": _text(tail_bits), "e": bits[127], "u": u, "s": s},
        **{"start": start(m - t), "planes": _text(planes), "has_extra": has_extra},
        **{"extra_start": start(r), "extra": band(b * m, r)},
        "acknowledged": planes == bits[:b] and (not has_extra or band(b * m, r) == bits[127]),
    }


def frames() -> Iterator[dict[str, Any]]:
    for name, (k, bits, variants) in _FRAMES.items():
        yield {"name": f"ribbon's inner values, {name}"} | _frame(k, bits, variants)


def _frame(k: int, bits: int, variants: range) -> dict[str, Any]:
    """A frame for the device's first K messages, in the first round that gives such a variant."""
    cipher, scheme = DeviceCipher(KEY.for_device(DEVICE)), SCHEMES["ribbon"]
    for round in count(FIRST_ROUND):
        tokens = [cipher.token(nonce_of(FIRST_NUMBER + seq, round)) for seq in range(k + _MISSES)]
        variant, payload = scheme.encode(tokens[:k], bits, round)
        if variant in variants:
            break
    header = FrameHeader(scheme.code, round, k, variant, 1000)

    def test(seq: int) -> dict[str, Any]:
        number = FIRST_NUMBER + seq
        values = work_out(tokens[seq], round, k, variant, payload)
        gap = work_out(cipher.gap_token(nonce_of(number, round)), round, k, variant, payload)
        result = "hit" if values.pop("acknowledged") else "gap" if gap["acknowledged"] else "miss"
        who = {"device": format_device(DEVICE), "number": f"{number:016x}"}
        return who | {"result": result, "ribbon": values}

    return {
        "hex": seal_frame(Mac(KEY.group), header, payload).hex(),
        **{"accept_short_tags": False, "verdict": "ok", "scheme": "ribbon"},
        **{"round": f"{round:010x}", "k": k, "variant": variant, "round_ms": header.round_ms},
        "false_positive_rate": decode_payload(header, payload).false_positive_rate,
        "tests": [test(seq) for seq in [*range(min(k, _HITS)), *range(k, k + _MISSES)]],
    }
