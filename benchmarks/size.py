"""Bytes for K keys at equal false positives, against rbloom and pyfusefilter."""

import random
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import mmh3
import pyfusefilter
import rbloom

from benchmarks.finding import Finding
from benchmarks.timing import in_python, seconds_each
from commonack import decode_ack, encode_ack

# The false-positive rate of pyfusefilter's 8-bit filters, which the others are sized to match.
RATE = 2**-8
PROBES = 200_000


def _ribbon_bits(keys: Sequence[int]) -> int:
    bits = 8 * len(keys)
    while decode_ack(encode_ack(keys, bits=bits)).false_positive_rate > RATE:
        bits += 8
    return bits


def _bloom(keys: Sequence[int]) -> rbloom.Bloom:
    # rbloom can serialise a filter only if the caller supplies the hash function.
    bloom = rbloom.Bloom(len(keys), RATE, lambda key: mmh3.hash128(key.to_bytes(8), signed=True))
    bloom.update(keys)
    return bloom


def run() -> Iterator[Finding]:
    for k in (100, 1000, 10_000):
        yield from _compare(k)


def _compare(k: int) -> Iterator[Finding]:
    everyone = random.Random(k).sample(range(2**32), k + PROBES)
    keys, others = everyone[:k], everyone[k:]
    bits = _ribbon_bits(keys)
    builders: dict[str, Callable[[], object]] = {
        "ribbon": lambda: encode_ack(keys, bits=bits),
        "rbloom": lambda: _bloom(keys),
        "pyfusefilter Xor8": lambda: pyfusefilter.Xor8(keys),
        "pyfusefilter Fuse8": lambda: pyfusefilter.Fuse8(keys),
    }
    data, bloom = encode_ack(keys, bits=bits), _bloom(keys)
    xor, fuse = pyfusefilter.Xor8(keys), pyfusefilter.Fuse8(keys)
    sizes = [len(data), len(bloom.save_bytes()), len(xor.serialize()), len(fuse.serialize())]
    filters: list[Any] = [decode_ack(data), bloom, xor, fuse]
    times = seconds_each(builders | {"pure": in_python(builders["ribbon"])})
    ratio, detail = (
        times["ribbon"] / times["pyfusefilter Xor8"],
        f"{times['pure'] * 1e3:.3g} ms without the kernel",
    )
    yield Finding(f"K={k}: ribbon's time over Xor8's", ratio, detail, at_most=1)
    for name, size, built in zip(builders, sizes, filters, strict=True):
        assert all(key in built for key in keys)
        rate = sum(other in built for other in others) / PROBES
        detail = f"{size} bytes, false positives {rate:.4f}, built in {times[name] * 1e3:.3g} ms"
        if name == "ribbon":
            yield Finding(f"K={k}: ribbon over K log2(1/rate) bits", size / k, detail)
        else:
            yield Finding(f"K={k}: {name} over ribbon", size / len(data), detail, at_least=1.001)
