"""The paper's analysis (docs/theory.md).

Arguments have the paper's meaning throughout::

    k       K, the decoded devices: a number or, where it may be random, a mapping from each K to
            its probability, such as `poisson(100)`
    n       N, the number of possible identifiers
    bits    B, the length of the payload
    fp, fn  ε_fp and ε_fn, the chances of a false positive and of a false negative
    ul, dl  ε_ul and ε_dl, the chances that an uplink and that a frame is lost
    max_tx  L, the most transmissions of one message; `math.inf` for no limit

Every function raises InputError for an argument outside its formula's range.
"""

from commonack_lab.theory.activity import (
    Moments,
    bits_for_exceedance,
    bits_for_mean_fp,
    chebyshev_bound,
    chernoff_bound,
    exceedance_probability,
    mean_fp_bound,
)
from commonack_lab.theory.arguments import poisson
from commonack_lab.theory.arq import (
    failure_probability,
    transmissions_for,
    transmissions_near_limit,
)
from commonack_lab.theory.bounds import (
    error_free_bits,
    lower_bound_bits,
    lower_bound_bits_with_fn,
    upper_bound_bits,
)
from commonack_lab.theory.schemes import (
    ErrorRates,
    error_rates,
    rank_failure_probability,
    scheme_bits,
)
from commonack_lab.theory.tradeoff import OperatingPoint, operating_point, outage_probability

__all__ = [
    "ErrorRates",
    "Moments",
    "OperatingPoint",
    "bits_for_exceedance",
    "bits_for_mean_fp",
    "chebyshev_bound",
    "chernoff_bound",
    "error_free_bits",
    "error_rates",
    "exceedance_probability",
    "failure_probability",
    "lower_bound_bits",
    "lower_bound_bits_with_fn",
    "mean_fp_bound",
    "operating_point",
    "outage_probability",
    "poisson",
    "rank_failure_probability",
    "scheme_bits",
    "transmissions_for",
    "transmissions_near_limit",
    "upper_bound_bits",
]
