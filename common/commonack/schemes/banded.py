"""Solving banded linear systems over GF(2), in time proportional to the number of equations.

A row is one integer. Its high bits are the coefficients of the unknowns. Its low `known` bits are
the coefficients of parameters, the "known bits", whose values the caller gives to `solve`. Each
equation says that the row's dot product with all the values is zero. A right-hand side is thus a
known bit with the value 1, and one elimination serves any number of right-hand sides.
"""

from collections.abc import Iterable

BAND = 128
# Columns are eliminated this many at a time, so that no row is ever a long integer.
_CHUNK = 256


class BandedSystem:
    """A banded system, reduced to echelon form by Gaussian elimination from the highest column.

    Each of `rows` is an equation's first column, its band of coefficients, and its known bits.

    Attributes:
        conditions: the equations that the known bits must satisfy for there to be a solution.
    """

    def __init__(self, rows: Iterable[tuple[int, int, int]], columns: int, known: int) -> None:
        self.conditions: list[int] = []
        self._known = known
        chunks: list[list[int]] = [[] for _ in range(max(columns - BAND, 0) // _CHUNK + 1)]
        for start, band, low in rows:
            chunks[start // _CHUNK].append(band << known + start % _CHUNK | low)
        # For each chunk, lowest first, its pivot rows and their leading bits, lowest first.
        self._pivots: list[list[tuple[int, int]]] = []
        # A chunk's lowest BAND columns are also the highest of the chunk below, so rows whose
        # pivots lie there are carried down into that chunk.
        shared, low_bits = known + BAND, (1 << known) - 1
        carried: list[int] = []
        while chunks:
            # Pivot rows, indexed by their bit length.
            pivots = [0] * (known + min(columns, _CHUNK + BAND) + 1)
            for row in carried + chunks.pop():
                while pivot := pivots[row.bit_length()]:
                    row ^= pivot
                if row > low_bits:
                    pivots[row.bit_length()] = row
                elif row:
                    self.conditions.append(row)
            cut = shared + 1 if chunks else 0
            carried = [
                row >> known << known + _CHUNK | row & low_bits for row in pivots[:cut] if row
            ]
            self._pivots.insert(
                0, [(row, 1 << row.bit_length() - 1) for row in pivots[cut:] if row]
            )

    def solve(self, values: int) -> int:
        """Back-substitute for the unknowns. Free unknowns are set to zero.

        `values` holds the known bits, which must satisfy `conditions`.
        """
        known, solution = self._known, 0
        for index, pivots in enumerate(self._pivots):
            bits = solution >> index * _CHUNK << known | values
            for row, leading in pivots:
                if (row & bits).bit_count() & 1:
                    bits |= leading
            solution |= bits >> known << index * _CHUNK
        return solution
