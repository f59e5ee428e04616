"""One measured figure, with its floor and its goal if it has them."""

from typing import NamedTuple


class Finding(NamedTuple):
    """`at_least` or `at_most` is the floor: a worse value is a regression, and fails the run.

    `goal` is a better value that the project aims for. Missing it fails nothing.
    """

    what: str
    value: float
    detail: str = ""
    at_least: float | None = None
    at_most: float | None = None
    goal: float | None = None

    @property
    def is_below_floor(self) -> bool:
        too_low = self.at_least is not None and self.value < self.at_least
        return too_low or (self.at_most is not None and self.value > self.at_most)

    @property
    def shortfall(self) -> float:
        """By what share of the goal the value is worse than it, or 0."""
        if self.goal is None:
            return 0
        excess = self.value / self.goal - 1
        return max(-excess if self.at_most is None else excess, 0)

    def __str__(self) -> str:
        limits = {"at least": self.at_least, "at most": self.at_most}
        notes = []
        if floor := " and ".join(f"{word} {n:g}" for word, n in limits.items() if n is not None):
            notes.append(f"[{'BELOW THE FLOOR' if self.is_below_floor else 'floor'}: {floor}]")
        if self.goal is not None:
            distance = f"{self.shortfall:.1%} away" if self.shortfall else "met"
            notes.append(f"[goal {self.goal:g}: {distance}]")
        return " ".join([f"{self.what:<52}{self.value:>10.4g} ", *notes, self.detail]).rstrip()
