"""ribbon's false positives over the bound 2^(-B/K), counted with identifiers that it never saw."""

import math
import multiprocessing
from collections.abc import Iterator

from benchmarks.finding import Finding
from commonack import decode_ack, encode_ack

# K and B/K. The rate is furthest from the bound when B/K is about 0.56 above a whole number.
CASES = [
    *((k, per_key) for k in (20, 100, 300, 1000) for per_key in (4, 4.56, 7.2, 8, 10.56)),
    *((k, per_key) for k in (20, 1000) for per_key in (13.6, 14)),
]
# The false positives to aim for in each case, which give a standard error of 2.5%. Where they are
# common, FEWEST_PROBES yields more, and so a smaller error.
HITS = 1600
FEWEST_PROBES = 500_000
ROUNDS = 500


def _measure(case: tuple[int, float]) -> Finding:
    k, per_key = case
    bits = round(k * per_key / 8) * 8
    bound = 2 ** (-bits / k)
    probes = int(max(HITS / bound, FEWEST_PROBES)) // ROUNDS
    hits = 0
    for number in range(ROUNDS):
        ack = decode_ack(encode_ack(range(k), bits=bits, round=number))
        hits += sum(map(ack.__contains__, range(k, k + probes)))
    ratio = hits / (ROUNDS * probes) / bound
    detail = f"± {ratio / math.sqrt(hits):.3f}, from {ROUNDS * probes:,} probes"
    return Finding(f"K={k}, B/K={bits / k:.4g}", ratio, detail, at_most=1.15)


def run() -> Iterator[Finding]:
    with multiprocessing.get_context("spawn").Pool() as pool:
        yield from pool.imap(_measure, CASES)
