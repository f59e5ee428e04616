"""The paper's "Random Access with Feedback and Retransmissions", over erasure channels.

The paper writes the failure as one minus the success, which rounds to nothing near 1e-16. Here it
is the sum of its two causes, a false acknowledgment and running out of transmissions.
"""

import math
from typing import NamedTuple

from commonack.errors import InputError, check_range
from commonack_lab.theory.arguments import check_positive, check_probabilities, count


class _FailureTerms(NamedTuple):
    """The two terms of Pr(fail) that don't depend on L.

    `floor` is the failure with no limit on L. `log_again` is the paper's ln(l), the logarithm of
    the chance that a transmission goes unacknowledged.
    """

    floor: float
    log_again: float


def _terms(ul: float, dl: float, fp: float, fn: float) -> _FailureTerms:
    check_probabilities(ul=ul, dl=dl, fp=fp, fn=fn)
    false_ack, success = ul * (1 - dl) * fp, (1 - ul) * (1 - dl) * (1 - fn)
    ends = false_ack + success
    again = dl + (1 - dl) * (ul * (1 - fp) + (1 - ul) * fn)
    # `again` is 1 - `ends`. Work from whichever is smaller, to keep the precision.
    if ends < 0.5:
        log_again = math.log1p(-ends)
    elif again:
        log_again = math.log(again)
    else:
        log_again = -math.inf
    return _FailureTerms(false_ack / ends if ends else 1, log_again)


def failure_probability(
    *, ul: float, dl: float, fp: float = 0, fn: float = 0, max_tx: float
) -> float:
    """Pr(fail): the device hears no true acknowledgment in `max_tx` transmissions.

    With `max_tx=math.inf` it is the floor that false positives set, whatever `dl` is.
    """
    floor, log_again = _terms(ul, dl, fp, fn)
    if max_tx == math.inf:
        return floor
    return floor + (1 - floor) * math.exp(count("max_tx", max_tx, 1, 2**1000) * log_again)


def transmissions_for(target: float, *, ul: float, dl: float, fp: float = 0, fn: float = 0) -> int:
    """The smallest L whose failure is at most `target`. Raises InputError if there is none."""
    check_positive("target", target)
    floor, log_again = _terms(ul, dl, fp, fn)
    if failure_probability(ul=ul, dl=dl, fp=fp, fn=fn, max_tx=1) <= target:
        return 1
    if target <= floor:
        raise InputError(f"no L brings the failure below {floor:.3g}", option="target")
    return _rounds_until((target - floor) / (1 - floor), log_again)


def transmissions_near_limit(rho: float, *, ul: float, dl: float, fp: float, fn: float = 0) -> int:
    """The smallest L whose failure is within a factor 1 + `rho` of that with no limit on L."""
    check_range("rho", rho, 1e-300, math.inf)
    floor, log_again = _terms(ul, dl, fp, fn)
    if floor == 1 or log_again == -math.inf:
        return 1
    if not floor:
        raise InputError("without false acknowledgments the limit is 0, which no L reaches")
    return _rounds_until(min(rho * floor / (1 - floor), 1), log_again)


def _rounds_until(left: float, log_again: float) -> int:
    """The fewest transmissions that leave at most a share `left` of messages unacknowledged."""
    # The tolerance keeps rounding error from making 0.1^5 count as more than 1e-5.
    return max(math.ceil(math.log(left) / log_again * (1 - 1e-12)), 1)
