"""The paper's linear equations: one equation over GF(2^b) for each item, with b = B // K."""

from collections.abc import Callable, Sequence
from functools import cached_property

from commonack import kernel
from commonack.errors import InputError, RunError
from commonack.schemes import field
from commonack.schemes.base import Ack, Item, Scheme, check_header
from commonack.schemes.hashing import bit_stream, plain
from commonack.wire.frame import VARIANTS, FrameHeader

SOLVERS = ("builtin", "galois")


def _degree(k: int, bits: int) -> int:
    return min(bits // k, field.MAX_DEGREE)


def _load_solver(name: str) -> Callable[[Sequence[int], int], int | None]:
    if name == "builtin":
        return field.solve
    if name != "galois":
        raise InputError(f"must be {' or '.join(SOLVERS)}, not {name!r}", option="solver")
    try:
        from commonack.schemes import galois_solver
    except ImportError:
        raise InputError("galois is not installed; pip install galois", option="solver") from None
    return galois_solver.solve


class LinearEquations(Scheme):
    name = "le"
    code = 1

    def __init__(self, solver: str = "builtin") -> None:
        self._solve = _load_solver(solver)

    def encode(self, items: Sequence[Item], bits: int, round: int) -> tuple[int, bytes]:
        if not items:
            return 0, bytes(bits // 8)
        if kernel.in_use and self._solve is field.solve:
            solved = kernel.native.encode_le(list(items), bits, round)
        else:
            solved = self._try_variants(items, bits, round)
        # Equations need only be consistent, not of full rank. That holds 61% of the time at
        # b = 1, the worst case, so all 64 trials fail with a probability below 1e-26.
        if solved is None:
            raise RunError(f"none of {VARIANTS} sets of equations had a solution")
        return solved

    def _try_variants(
        self, items: Sequence[Item], bits: int, round: int
    ) -> tuple[int, bytes] | None:
        k, b = len(items), _degree(len(items), bits)
        for trial in range(VARIANTS):
            rows = [bit_stream(item, round, trial, (k + 1) * b) for item in items]
            solution = self._solve(rows, b)
            if solution is not None:
                return trial, solution.to_bytes(bits // 8, "little")
        return None

    def decode(self, header: FrameHeader, payload: bytes) -> Ack:
        check_header(header, max_k=8 * len(payload), variants=VARIANTS)
        return _Solution(header, payload)

    def false_positive_rate(self, k: int, bits: int) -> float:
        return 2.0 ** -_degree(k, bits) if k else 0.0


class _Solution(Ack):
    def __init__(self, header: FrameHeader, payload: bytes) -> None:
        super().__init__(LinearEquations.name, header, payload)
        self._trial = header.variant
        self._payload = payload
        self._b = _degree(self.k, self.bits) if self.k else 0

    @cached_property
    def _masks(self) -> list[int]:
        """Parity masks for testing an item's equation, built once for all the devices that test."""
        used = self.k * self._b
        solution = int.from_bytes(self._payload, "little") & ((1 << used) - 1)
        # Append a 1 to the solution, so that a row's dot product includes its right-hand side, and
        # is zero if the equation holds.
        return field.Vectors(self._b, self.k + 1).dot_masks(solution | 1 << used)

    def __contains__(self, item: Item) -> bool:
        if kernel.in_use and self.k:
            return kernel.native.is_in_le(
                self._payload, self.k, self._trial, self.round, plain(item)
            )
        row = bit_stream(item, self.round, self._trial, (self.k + 1) * self._b)
        return self.k > 0 and not any((row & mask).bit_count() & 1 for mask in self._masks)

    @property
    def false_positive_rate(self) -> float:
        # The right-hand side is uniform and unknown to the sender, whatever the solution is.
        return 2.0**-self._b if self.k else 0.0
