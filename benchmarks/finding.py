"""One measured figure, and its target if it has one."""

from typing import NamedTuple


class Finding(NamedTuple):
    what: str
    value: float
    detail: str = ""
    at_least: float | None = None
    at_most: float | None = None

    @property
    def missed(self) -> bool:
        too_low = self.at_least is not None and self.value < self.at_least
        return too_low or (self.at_most is not None and self.value > self.at_most)

    def __str__(self) -> str:
        limits = {"at least": self.at_least, "at most": self.at_most}
        target = " and ".join(f"{word} {n:g}" for word, n in limits.items() if n is not None)
        verdict = f"[{'MISSED' if self.missed else 'met'}: {target}]" if target else ""
        return f"{self.what:<52}{self.value:>10.4g}  {verdict} {self.detail}".rstrip()
