"""The reference solver for `le`, on the galois package. Only `--solver galois` imports it."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import galois

from commonack.schemes.field import POLYNOMIALS


@cache
def field(b: int) -> Any:
    """galois's GF(2^b) with the protocol's polynomial. Its first use compiles code."""
    if b == 1:
        return galois.GF2
    return galois.GF(
        2**b,
        irreducible_poly=POLYNOMIALS[b],
        primitive_element=2,
        verify=False,
        compile="jit-calculate",
    )


def solve(rows: Sequence[int], b: int) -> int | None:
    """The same contract as `commonack.schemes.field.solve`."""
    k, element = len(rows), (1 << b) - 1
    matrix = field(b)([[row >> j * b & element for j in range(k + 1)] for row in rows])
    solution = 0
    for row in matrix.row_reduce().tolist():
        leading = next((j for j, value in enumerate(row) if value), None)
        if leading == k:
            return None
        if leading is not None:
            solution |= row[k] << leading * b
    return solution
