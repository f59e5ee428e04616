"""Sparse equations over GF(2) that use all B bits (docs/protocol.md, "ribbon").

The payload is a series of bit planes, and each item has one equation in each plane. An item's row
of coefficients is the same in all planes, so one elimination solves them all. The bits that are
left over form an extra plane, for a hash-chosen share of the items.

A square system has full rank only 29% of the time, and at small K even one spare column costs too
much. So the first variants differ only in their "tail", the coefficients of a plane's first few
columns. The other columns are eliminated once, and trying a variant means solving about eight
equations.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

from commonack import kernel
from commonack.errors import RunError
from commonack.schemes.base import Ack, Item, Scheme, block_hasher, check_header, plain
from commonack.wire.frame import MAX_K, VARIANTS, FrameHeader

# The most coefficients in a row's band.
BAND = 128
# Columns are eliminated this many at a time, so that no row is ever a long integer.
_CHUNK = 256
# An item hashes to three 128-bit blocks, named `own`, `band` and `place` below. `own` holds a
# right-hand side bit for each plane, then the variants' tails, and last the extra plane's
# right-hand side. `band` holds the band's coefficients. `place` decides where the band starts, and
# whether the item has the extra plane.
_MAX_PLANES = 32
# The coefficients in a tail.
_TAIL = 8
# The offset in `own` between the tails of consecutive variants, which overlap.
_TAIL_STEP = 3
_EXTRA_BIT = 127
# The number of variants that share one hash, and so one elimination. There are two such groups.
_GROUP = 24
# The first fallback variant. Each fallback has a hash of its own, more spare columns than the one
# before, and no extra plane that could fail.
_FALLBACK = 2 * _GROUP
# A band starts this many columns below its item's hashed position. Elimination runs from the
# highest column down, so it has about BAND - _REACH surplus rows to take pivots from. Fewer would
# leave columns without a pivot, and each further row costs time.
_REACH = 88
# The largest K with no spare columns. Up to it, the band is wide enough to absorb the uneven
# spacing of the rows' first columns.
_TIGHT_K = 1024
# The denominator of the 24-bit fractions: a band's position, and the extra plane's share.
_FRACTION = 2**24
# 2^24 over the golden ratio. It makes each variant choose other items for the extra plane.
_GOLDEN = 0x9E3779


class _PlaneShape(NamedTuple):
    """A payload's layout: `planes` planes of `columns` bits, then an extra plane of `extra` bits.

    The extra plane serves `share` / 2^24 of the items.
    """

    columns: int
    planes: int
    extra: int
    share: int

    @property
    def tail(self) -> int:
        return min(self.columns, _TAIL)

    @property
    def false_positive_rate(self) -> float:
        return 2.0**-self.planes * (1 - self.share / _FRACTION / 2)


@lru_cache(maxsize=256)
def _shape(k: int, bits: int, variant: int) -> _PlaneShape:
    # A large K needs spare columns, and each fallback adds more.
    fallbacks = max(variant - _FALLBACK + 1, 0)
    columns = k + max(k - _TIGHT_K, 0) // 32 + fallbacks * (1 + k // 256)
    planes, extra = divmod(bits, columns)
    if planes >= _MAX_PLANES or variant >= _FALLBACK:
        return _PlaneShape(columns, min(planes, _MAX_PLANES), 0, 0)
    return _PlaneShape(columns, planes, extra, extra * _FRACTION // columns)


def _seed(variant: int) -> int:
    """The variant number that items are hashed with. All the variants of a group share one."""
    return variant // _GROUP if variant < _FALLBACK else variant


def _tail_at(variant: int) -> int:
    """The bit offset of this variant's tail in an item's first block."""
    return _MAX_PLANES + _TAIL_STEP * (variant % _GROUP)


def _start(place: int, columns: int) -> int:
    """A band's first column, clamped so that the band stays inside the matrix.

    Clamping puts extra rows at each end. They are needed, since few bands reach those columns.
    """
    start = ((place & (_FRACTION - 1)) * columns >> 24) - _REACH
    if start > columns - BAND:
        start = columns - BAND
    return start if start > 0 else 0


def _is_chosen(place: int, variant: int, share: int) -> bool:
    """Whether an item has an equation in the extra plane."""
    return ((place >> 104) + variant * _GOLDEN) % _FRACTION < share


class BandedSystem:
    """A banded system over GF(2), in echelon form. Its cost is linear in the number of equations.

    A row is one integer. Its high bits are the coefficients of the unknowns. Its low `known` bits
    are the coefficients of parameters, the "known bits", whose values the caller gives to `solve`.
    Each equation says that the row's dot product with all the values is zero. A right-hand side is
    thus a known bit with the value 1, and one elimination serves any number of right-hand sides.

    Each of `rows` is an equation's first column, its band of coefficients, and its known bits.

    Attributes:
        conditions: the equations that the known bits must satisfy for there to be a solution.
    """

    def __init__(self, rows: Iterable[tuple[int, int, int]], columns: int, known: int) -> None:
        """Do Gaussian elimination, from the highest column down."""
        self.conditions: list[int] = []
        self._known = known
        chunks: list[list[int]] = [[] for _ in range(max(columns - BAND, 0) // _CHUNK + 1)]
        for start, band, low in rows:
            chunks[start // _CHUNK].append(band << (known + start % _CHUNK) | low)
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
                (row >> known) << (known + _CHUNK) | (row & low_bits) for row in pivots[:cut] if row
            ]
            self._pivots.insert(
                0, [(row, 1 << (row.bit_length() - 1)) for row in pivots[cut:] if row]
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


def _eliminate(blocks: Sequence[tuple[int, int, int]], columns: int, known: int) -> BandedSystem:
    if columns < BAND:
        rows = [(0, band & ((1 << columns) - 1), own) for own, band, _ in blocks]
    else:
        rows = [(_start(place, columns), band, own) for own, band, place in blocks]
    return BandedSystem(rows, columns, known)


def _solve_tails(conditions: Sequence[int], shape: _PlaneShape, variant: int) -> list[int] | None:
    """Solve `conditions` for each plane's tail bits. None if this variant has no solution."""
    at, tail, planes = _tail_at(variant), (1 << shape.tail) - 1, (1 << shape.planes) - 1
    rows = ((0, row >> at & tail, row & planes) for row in conditions)
    system = BandedSystem(rows, shape.tail, shape.planes)
    return None if system.conditions else [system.solve(1 << p) for p in range(shape.planes)]


def _solve_extra(
    blocks: Sequence[tuple[int, int, int]], shape: _PlaneShape, variant: int
) -> int | None:
    """The bits of the extra plane, or None if its equations have no solution or are too many."""
    share = shape.share
    chosen = [
        (own >> _EXTRA_BIT, band, place)
        for own, band, place in (blocks if share else ())
        if _is_chosen(place, variant, share)
    ]
    # Give up early: each equation beyond the number of columns halves the chance of a solution.
    if len(chosen) > shape.extra + 2:
        return None
    system = _eliminate(chosen, shape.extra, 1)
    return None if system.conditions else system.solve(1)


class Ribbon(Scheme):
    name = "ribbon"
    code = 6

    def encode(self, items: Sequence[Item], bits: int, round: int) -> tuple[int, bytes]:
        if not items:
            return 0, bytes(bits // 8)
        if kernel.in_use:
            solved = kernel.native.encode_ribbon(list(items), bits, round)
        else:
            solved = self._solve(items, bits, round)
        # Practically impossible: each spare column about halves a fallback's chance of failing,
        # and the fallbacks have at least 136 spare columns between them.
        if solved is None:
            raise RunError(f"none of {VARIANTS} sets of equations had a solution")
        return solved

    def _solve(self, items: Sequence[Item], bits: int, round: int) -> tuple[int, bytes] | None:
        for variant in range(VARIANTS):
            if not variant or _seed(variant) != _seed(variant - 1):
                shape = _shape(len(items), bits, variant)
                blocks = list(map(block_hasher(round, _seed(variant)), items))
                system = _eliminate(blocks, shape.columns - shape.tail, _EXTRA_BIT + 1)
            tails = _solve_tails(system.conditions, shape, variant)
            if tails is None:
                continue
            extra = _solve_extra(blocks, shape, variant)
            if extra is not None:
                payload = extra << shape.planes * shape.columns
                for plane, tail in enumerate(tails):
                    rest = system.solve(1 << plane | tail << _tail_at(variant))
                    payload |= (rest << shape.tail | tail) << plane * shape.columns
                return variant, payload.to_bytes(bits // 8, "little")
        return None

    def decode(self, header: FrameHeader, payload: bytes) -> Ack:
        check_header(header, max_k=MAX_K, variants=VARIANTS)
        return _Planes(header, payload)

    def fit(self, bits: int, id_bits: int) -> int:
        return MAX_K

    def false_positive_rate(self, k: int, bits: int) -> float:
        return _shape(k, bits, 0).false_positive_rate if k else 0.0


class _Planes(Ack):
    def __init__(self, header: FrameHeader, payload: bytes) -> None:
        super().__init__(Ribbon.name, header, payload)
        self._variant = header.variant
        self._payload = payload
        self._shape = _shape(max(self.k, 1), self.bits, header.variant)

    @cached_property
    def _blocks(self) -> Callable[[Item], tuple[int, int, int]]:
        return block_hasher(self.round, _seed(self._variant))

    @cached_property
    def _planes(self) -> tuple[list[tuple[int, int]], int, int]:
        """The payload, unpacked for membership tests: (masks, band columns, extra plane).

        Each plane has two masks, one to apply to an item's band and one to its first block.
        """
        shape, payload = self._shape, int.from_bytes(self._payload, "little")
        planes = []
        for plane in range(shape.planes):
            bits = (payload >> plane * shape.columns) & ((1 << shape.columns) - 1)
            tail = bits & ((1 << shape.tail) - 1)
            planes.append((bits >> shape.tail, 1 << plane | tail << _tail_at(self._variant)))
        return planes, shape.columns - shape.tail, payload >> shape.planes * shape.columns

    def __contains__(self, item: Item) -> bool:
        if kernel.in_use and self.k:
            is_in = kernel.native.is_in_ribbon
            return is_in(self._payload, self.k, self._variant, self.round, plain(item))
        planes, columns, extra = self._planes
        own, band, place = self._blocks(item)
        start = _start(place, columns)
        for for_band, for_own in planes:
            if (((for_band >> start) & band) ^ (for_own & own)).bit_count() & 1:
                return False
        if _is_chosen(place, self._variant, self._shape.share):
            product = extra >> _start(place, self._shape.extra) & band
            return self.k > 0 and (product.bit_count() & 1) == (own >> _EXTRA_BIT)
        return self.k > 0

    @property
    def false_positive_rate(self) -> float:
        # Each plane's right-hand side is uniform and unknown to the sender, whatever the bits are.
        return self._shape.false_positive_rate if self.k else 0.0
