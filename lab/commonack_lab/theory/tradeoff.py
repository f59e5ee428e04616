"""The paper's "Source/Channel Coding Trade-off": a longer frame errs less, and is lost more."""

from typing import NamedTuple

from commonack.channels.rayleigh import MAX_SNR_DB, Rayleigh
from commonack.errors import check_range
from commonack_lab.theory.arguments import DEFAULT_N, MAX_BITS, RandomK, count, distribution
from commonack_lab.theory.arq import failure_probability
from commonack_lab.theory.schemes import SchemeLike, mean_rates

# The largest B that the search tries.
_LONGEST = 2**20
# The search also ends at this ε_dl, where almost no frame gets through.
_MOST_OUTAGE = 1 - 1e-9


class OperatingPoint(NamedTuple):
    """A choice of B, with its ε_fp, ε_fn, ε_dl and Pr(fail)."""

    bits: int
    fp: float
    fn: float
    dl: float
    failure: float


def outage_probability(
    bits: float, *, snr_db: float, antennas: int = 64, symbols: int = 2048
) -> float:
    """ε_dl: the chance that a Rayleigh fade can't carry `bits` bits in `symbols` symbols."""
    check_range("bits", bits, 0, MAX_BITS)
    check_range("snr_db", snr_db, -MAX_SNR_DB, MAX_SNR_DB)
    antennas, symbols = count("antennas", antennas, 1, 10**9), count("symbols", symbols, 1, 10**9)
    return Rayleigh(snr_db, antennas, symbols).loss(bits)


def operating_point(
    scheme: SchemeLike,
    k: RandomK,
    *,
    ul: float,
    max_tx: float,
    snr_db: float,
    antennas: int = 64,
    symbols: int = 2048,
    bits: int | None = None,
    overhead_bits: int = 0,
    n: int = DEFAULT_N,
) -> OperatingPoint:
    """The operating point at the multiple of 8 for B with the least failure, or at `bits`.

    As in the paper, ε_fp and ε_fn are averaged over K and then put into Pr(fail). `overhead_bits`
    are on air beside the payload, as a header and a tag are.
    """
    terms = distribution(k)
    check_range("overhead_bits", overhead_bits, 0, MAX_BITS)

    def at(bits: int) -> OperatingPoint:
        fp, fn = mean_rates(scheme, terms, bits, n)
        on_air = bits + overhead_bits
        dl = outage_probability(on_air, snr_db=snr_db, antennas=antennas, symbols=symbols)
        failure = failure_probability(ul=ul, dl=dl, fp=fp, fn=fn, max_tx=max_tx)
        return OperatingPoint(bits, fp, fn, dl, failure)

    if bits is not None:
        return at(bits)
    best = point = at(8)
    # Outage alone gives a lower bound on the failure, which only rises with B. Stop once that bound
    # reaches the best failure so far.
    while (
        failure_probability(ul=ul, dl=point.dl, max_tx=max_tx) < best.failure
        and point.dl < _MOST_OUTAGE
        and point.bits < _LONGEST
    ):
        point = at(point.bits + 8)
        best = min(best, point, key=lambda point: point.failure)
    return best
