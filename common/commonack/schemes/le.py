"""The paper's linear equations: one equation over GF(2^b) for each item, with b = B // K.

The scheme comes first, and then the linear algebra, for b from 1 to 32.

A vector is one Python integer with element j in bits j*b to j*b + b - 1. Adding two vectors is
then one XOR, and multiplying a whole vector by x takes a few integer operations at any b.
"""

from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any

from commonack import kernel
from commonack.errors import InputError, RunError
from commonack.schemes.base import Ack, Item, Scheme, bit_stream, check_header, plain
from commonack.wire.frame import VARIANTS, FrameHeader

SOLVERS = ("builtin", "galois")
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
# The least K for which galois's JIT compiler is used. Compiling takes seconds for each field, and b
# changes with K, so it doesn't pay for small systems.
_COMPILE_FROM = 64


def _degree(k: int, bits: int) -> int:
    """b, the bits of each of the K unknowns."""
    return min(bits // k, MAX_DEGREE)


class LinearEquations(Scheme):
    name = "le"
    code = 1

    def __init__(self, solver: str = "builtin") -> None:
        if solver not in SOLVERS:
            raise InputError(f"must be {' or '.join(SOLVERS)}, not {solver!r}", option="solver")
        if solver == "galois":
            _warm_up_galois()
        self._solve = solve_with_galois if solver == "galois" else solve

    def encode(self, items: Sequence[Item], bits: int, round: int) -> tuple[int, bytes]:
        if not items:
            return 0, bytes(bits // 8)
        if kernel.in_use and self._solve is solve:
            solved = kernel.native.encode_le(list(items), bits, round)
        else:
            solved = self._try_variants(items, bits, round)
        # Equations need only be consistent, not of full rank. That holds 61% of the time at
        # b = 1, the worst case, so all 64 variants fail with a probability below 1e-26.
        if solved is None:
            raise RunError(f"none of {VARIANTS} sets of equations had a solution")
        return solved

    def _try_variants(
        self, items: Sequence[Item], bits: int, round: int
    ) -> tuple[int, bytes] | None:
        k, b = len(items), _degree(len(items), bits)
        for variant in range(VARIANTS):
            rows = [bit_stream(item, round, variant, (k + 1) * b) for item in items]
            solution = self._solve(rows, b)
            if solution is not None:
                return variant, solution.to_bytes(bits // 8, "little")
        return None

    def decode(self, header: FrameHeader, payload: bytes) -> Ack:
        check_header(header, max_k=8 * len(payload), variants=VARIANTS)
        return _Solution(header, payload)

    def false_positive_rate(self, k: int, bits: int) -> float:
        return 2.0 ** -_degree(k, bits) if k else 0.0


class _Solution(Ack):
    def __init__(self, header: FrameHeader, payload: bytes) -> None:
        super().__init__(LinearEquations.name, header, payload)
        self._variant = header.variant
        self._payload = payload
        self._b = _degree(self.k, self.bits) if self.k else 0

    @cached_property
    def _masks(self) -> list[int]:
        """Parity masks for testing an item's equation, built once for all the devices that test."""
        used = self.k * self._b
        solution = int.from_bytes(self._payload, "little") & ((1 << used) - 1)
        # Append a 1 to the solution, so that a row's dot product includes its right-hand side, and
        # is zero if the equation holds.
        return Vectors(self._b, self.k + 1).dot_masks(solution | 1 << used)

    def __contains__(self, item: Item) -> bool:
        if kernel.in_use and self.k:
            is_in = kernel.native.is_in_le
            return is_in(self._payload, self.k, self._variant, self.round, plain(item))
        row = bit_stream(item, self.round, self._variant, (self.k + 1) * self._b)
        return self.k > 0 and not any((row & mask).bit_count() & 1 for mask in self._masks)

    @property
    def false_positive_rate(self) -> float:
        # The right-hand side is uniform and unknown to the sender, whatever the solution is.
        return 2.0**-self._b if self.k else 0.0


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
        reduction = self._polynomial ^ (1 << b)
        powers = [vector]
        for _ in range(b - 1):
            # Each element's x^b would spill into the next; it is replaced by its reduction.
            spills = (vector >> (b - 1)) & low_bits
            vector = (vector << 1) ^ (spills << b) ^ (spills * reduction)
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
            products = (products >> half) ^ (products & ((1 << half) - 1))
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


@cache
def _warm_up_galois() -> None:
    """Spend the second that galois's first use takes now, and not in a station's first round."""
    try:
        solve_with_galois([0b0110], 2)
    except ImportError:
        raise InputError("galois is not installed; pip install galois", option="solver") from None


def _galois_field(b: int, *, compiled: bool) -> Any:
    # Imported here, since it is optional, and only `--solver galois` needs it.
    import galois

    mode = "jit-calculate" if compiled else "python-calculate"
    if b == 1:
        return galois.GF(2, compile=mode)
    polynomial = POLYNOMIALS[b]
    return galois.GF(
        2**b, irreducible_poly=polynomial, primitive_element=2, verify=False, compile=mode
    )


def solve_with_galois(rows: Sequence[int], b: int) -> int | None:
    """The reference for `solve`, on the galois package. Raises ImportError without that."""
    k, element = len(rows), (1 << b) - 1
    field = _galois_field(b, compiled=k >= _COMPILE_FROM)
    matrix = field([[row >> j * b & element for j in range(k + 1)] for row in rows])
    solution = 0
    for row in matrix.row_reduce().tolist():
        leading = next((j for j, value in enumerate(row) if value), None)
        if leading == k:
            return None
        if leading is not None:
            solution |= row[k] << leading * b
    return solution
