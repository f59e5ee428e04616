"""The reference solver for `le`, on the galois package. Only `--solver galois` imports it."""

from collections.abc import Sequence
from typing import Any

import galois

from commonack.schemes.field import POLYNOMIALS

# The least K for which galois's JIT compiler is used. Compiling takes seconds for each field, and b
# changes with K, so it doesn't pay for small systems.
_COMPILE_FROM = 64


def _field(b: int, compiled: bool) -> Any:
    mode = "jit-calculate" if compiled else "python-calculate"
    if b == 1:
        return galois.GF(2, compile=mode)
    polynomial = POLYNOMIALS[b]
    return galois.GF(
        2**b, irreducible_poly=polynomial, primitive_element=2, verify=False, compile=mode
    )


def solve(rows: Sequence[int], b: int) -> int | None:
    """The same contract as `commonack.schemes.field.solve`."""
    k, element = len(rows), (1 << b) - 1
    field = _field(b, compiled=k >= _COMPILE_FROM)
    matrix = field([[row >> j * b & element for j in range(k + 1)] for row in rows])
    solution = 0
    for row in matrix.row_reduce().tolist():
        leading = next((j for j, value in enumerate(row) if value), None)
        if leading == k:
            return None
        if leading is not None:
            solution |= row[k] << leading * b
    return solution


# Warm up on import: galois's first use takes a second, which would delay a station's first round.
solve([0b0110], 2)
