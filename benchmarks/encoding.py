"""Encoding at 10 bits a key, hashing included, against galois's warm solve."""

import itertools
import random
from collections.abc import Callable, Iterator

import galois
import numpy as np

from benchmarks.finding import Finding
from benchmarks.timing import in_python, seconds_each
from commonack import encode_ack

BITS_PER_KEY = 10


def _encoder(scheme: str, k: int) -> Callable[[], object]:
    """A function that encodes K tokens.

    Each call uses a new round, so that the mean time includes the rounds that need a retry.
    """
    rng, rounds = random.Random(k), itertools.count()
    tokens = [rng.randbytes(16) for _ in range(k)]
    return lambda: encode_ack(tokens, bits=BITS_PER_KEY * k, scheme=scheme, round=next(rounds))


def _galois(k: int) -> Callable[[], object]:
    """A function that solves a K by K system with galois.

    The matrix is built and the field is compiled beforehand, so neither is timed.
    """
    field = galois.GF(2**BITS_PER_KEY)
    np.linalg.solve(field.Random((20, 20), seed=1), field.Random(20, seed=2))
    matrix, right = field.Random((k, k), seed=1), field.Random(k, seed=2)
    return lambda: np.linalg.solve(matrix, right)


def run() -> Iterator[Finding]:
    for k, turns, targets in (
        (100, 15, {"le": 50, "ribbon": 25}),
        (1000, 3, {"le": None, "ribbon": 1000}),
    ):
        functions = {"galois": _galois(k)} | {scheme: _encoder(scheme, k) for scheme in targets}
        functions |= {f"{scheme} in Python": in_python(_encoder(scheme, k)) for scheme in targets}
        times = seconds_each(functions, turns, turn_seconds=0.3)
        for scheme, target in targets.items():
            detail = f"{times[scheme] * 1e3:.3g} ms against {times['galois'] * 1e3:,.0f} ms"
            detail += f"; {times[f'{scheme} in Python'] * 1e3:.3g} ms without the kernel"
            ratio = times["galois"] / times[scheme]
            yield Finding(f"K={k}: {scheme}, times faster", ratio, detail, at_least=target)

    times = seconds_each({str(k): _encoder("ribbon", k) for k in (1000, 10_000)}, 9, 0.6)
    small, large = (seconds / int(k) * 1e6 for k, seconds in times.items())
    detail = f"{large:.3g} µs against {small:.3g} µs"
    yield Finding("ribbon's time a key, K=10,000 over K=1000", large / small, detail, at_most=1.5)
