"""Linear algebra over GF(2^b), for b from 1 to 32.

A vector is one Python integer with element j in bits j*b to j*b + b - 1. Adding two vectors is
then one XOR, and multiplying a whole vector by x takes a few integer operations at any b.
"""

from collections.abc import Sequence

# For each b, a primitive polynomial with the fewest terms. Bit i is the coefficient of x^i.
POLYNOMIALS = {
    1: 0x3, 2: 0x7, 3: 0xB, 4: 0x13, 5: 0x25, 6: 0x43, 7: 0x83, 8: 0x11D,
    9: 0x211, 10: 0x409, 11: 0x805, 12: 0x1053, 13: 0x201B, 14: 0x402B, 15: 0x8003, 16: 0x1002D,
    17: 0x20009, 18: 0x40081, 19: 0x80027, 20: 0x100009,
    21: 0x200005, 22: 0x400003, 23: 0x800021, 24: 0x100001B,
    25: 0x2000009, 26: 0x4000047, 27: 0x8000027, 28: 0x10000009,
    29: 0x20000005, 30: 0x40000053, 31: 0x80000009, 32: 0x1000000C5,
}  # fmt: skip
MAX_DEGREE = max(POLYNOMIALS)


class Vectors:
    """Arithmetic on vectors of up to `length` elements of GF(2^b)."""

    def __init__(self, b: int, length: int) -> None:
        self._b = b
        self._polynomial = POLYNOMIALS[b]
        # A mask with the lowest bit of every element set.
        self._low_bits = ((1 << b * length) - 1) // ((1 << b) - 1)

    def powers(self, vector: int) -> list[int]:
        """The vector times 1, x, ..., x^(b-1). Any multiple of it is a sum of these."""
        b, low_bits = self._b, self._low_bits
        reduction = self._polynomial ^ 1 << b
        powers = [vector]
        for _ in range(b - 1):
            # Each element's x^b would spill into the next; it is replaced by its reduction.
            spills = vector >> b - 1 & low_bits
            vector = vector << 1 ^ spills << b ^ spills * reduction
            powers.append(vector)
        return powers

    def scale(self, vector: int, factor: int) -> int:
        product = 0
        for i, power in enumerate(self.powers(vector)):
            if factor >> i & 1:
                product ^= power
        return product

    def inverse(self, element: int) -> int:
        """The inverse of a non-zero element, by Euclid's algorithm."""
        u, v, s, t = element, self._polynomial, 1, 0
        while u != 1:
            shift = u.bit_length() - v.bit_length()
            if shift < 0:
                u, v, s, t, shift = v, u, t, s, -shift
            u ^= v << shift
            s ^= t << shift
        return s

    def dot(self, row: int, powers: list[int]) -> int:
        """The inner product of `row` and the vector whose `powers` are given."""
        b, low_bits = self._b, self._low_bits
        element = (1 << b) - 1
        products = 0
        for i, power in enumerate(powers):
            products ^= power & (row >> i & low_bits) * element
        # Sum the elementwise products, by folding the vector in half until one element is left.
        while products > element:
            half = (products.bit_length() + b - 1) // b // 2 * b
            products = products >> half ^ products & ((1 << half) - 1)
        return products

    def dot_masks(self, vector: int) -> list[int]:
        """Masks such that bit t of `row · vector` is the parity of `row & masks[t]`."""
        powers = self.powers(vector)
        return [
            sum((power >> t & self._low_bits) << i for i, power in enumerate(powers))
            for t in range(self._b)
        ]


def solve(rows: Sequence[int], b: int) -> int | None:
    """Solve K equations in K unknowns; each row is K coefficients, then the right-hand side.

    Returns the solution in which every free unknown of the echelon form is zero, or None if the
    equations contradict one another.
    """
    k, element = len(rows), (1 << b) - 1
    vectors = Vectors(b, k + 1)
    # Rows lose their first element at each step, so the current column is always element 0.
    remaining = list(rows)
    pivots: dict[int, int] = {}
    for column in range(k):
        index = next((i for i, row in enumerate(remaining) if row & element), None)
        if index is None:
            remaining = [row >> b for row in remaining]
            continue
        row = remaining.pop(index)
        pivots[column] = vectors.scale(row >> b, vectors.inverse(row & element))
        remaining = _eliminate(remaining, vectors.powers(pivots[column]))
    if any(remaining):
        return None
    return _substitute(pivots, k, b, vectors)


def _eliminate(rows: list[int], powers: list[int]) -> list[int]:
    """Drop each row's first element, and subtract that multiple of the pivot row from the rest."""
    b, element = len(powers), (1 << len(powers)) - 1
    # Use two lookup tables of the pivot row's multiples, one for each half of the factor's bits, if
    # there are enough rows to repay building them. Otherwise use several smaller tables.
    half = (b + 1) // 2
    if 1 << half <= 2 * len(rows):
        low, high, digit = _sums(powers[:half]), _sums(powers[half:]), (1 << half) - 1
        return [row >> b ^ low[(f := row & element) & digit] ^ high[f >> half] for row in rows]
    factors = [row & element for row in rows]
    rows = [row >> b for row in rows]
    width = min(max(len(rows).bit_length() - 2, 2), 8)
    for shift in range(0, b, width):
        table = _sums(powers[shift : shift + width])
        digit = len(table) - 1
        rows = [row ^ table[f >> shift & digit] for row, f in zip(rows, factors, strict=True)]
    return rows


def _sums(vectors: list[int]) -> list[int]:
    """A table of all subset sums: entry n is the XOR of the vectors that n's set bits select."""
    table = [0]
    for vector in vectors:
        table += [entry ^ vector for entry in table]
    return table


def _substitute(pivots: dict[int, int], k: int, b: int, vectors: Vectors) -> int:
    """Back-substitute. A pivot row holds the elements to the right of its leading 1."""
    # The powers of the unknowns found so far, followed by a 1 that picks up the right-hand side.
    element = Vectors(b, 1)
    known = element.powers(1)
    for column in reversed(range(k)):
        value = vectors.dot(pivots.get(column, 0), known)
        known = [old << b | new for old, new in zip(known, element.powers(value), strict=True)]
    return known[0] & ((1 << k * b) - 1)
