"""Telling an operator about a daemon's trouble, without filling the log."""

import logging
import time
from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

from commonack.errors import RunError
from commonack.incidents import deserves_warning, explain

# The length of a rate-limit window. Each subject gets at most one warning in a window.
_QUIET_SECONDS = 600
# The most subjects that get a warning in one window.
_MOST_SUBJECTS = 20

_logger = logging.getLogger("commonack")


@dataclass(kw_only=True, eq=False)
class JobHealth:
    """Tracks whether a job that is retried after failures, such as writing a log, is failing.

    As a context manager it records and suppresses a RunError from its block, and counts a clean
    exit as a success. A failure is logged once for as long as its cause lasts, followed by the text
    `meanwhile`. The text `recovery` is logged when the job works again. `counts_as` may give a
    counter, and the name to count each failure under. A success counts only once `steady_seconds`
    have passed without a failure, so that a job which works now and then doesn't fill the log.

    Attributes:
        problem: why the last attempt failed, if it did. /health shows it.
    """

    meanwhile: str
    recovery: str
    counts_as: tuple[Counter[str], str] | None = None
    steady_seconds: float = 0
    problem: str | None = None
    _steady_at: float = 0

    def fail(self, cause: object) -> None:
        if self.counts_as:
            incidents, name = self.counts_as
            incidents[name] += 1
        problem = f"{cause}; {self.meanwhile}"
        if problem != self.problem:
            _logger.warning("%s", problem)
        self.problem = problem
        self._steady_at = time.monotonic() + self.steady_seconds

    def succeed(self) -> None:
        if self.problem and time.monotonic() >= self._steady_at:
            _logger.info("%s", self.recovery)
            self.problem = None

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        if error is None:
            self.succeed()
        elif isinstance(error, RunError):
            self.fail(error)
        return isinstance(error, RunError)


def problems_of(*jobs: JobHealth) -> list[str]:
    return [job.problem for job in jobs if job.problem]


class LimitedWarnings:
    """Rate-limits warnings by their subject, such as a device, of which there may be millions."""

    def __init__(self) -> None:
        self._warned: set[Hashable] = set()
        self._since = 0.0

    def allows(self, subject: Hashable, now: float) -> bool:
        """Whether `warn` would log. Ask first if the text is costly to make."""
        if not self._warned or now - self._since > _QUIET_SECONDS:
            self._warned, self._since = set(), now
        return subject not in self._warned and len(self._warned) < _MOST_SUBJECTS

    def warn(self, subject: Hashable, text: str, now: float) -> None:
        if self.allows(subject, now):
            self._warned.add(subject)
            _logger.warning("%s", text)


def warn_of_growth(before: Mapping[str, int], after: Mapping[str, int]) -> None:
    """Warn when an incident count leaves zero or gains a digit, so that no flood fills the log."""
    for name, count in after.items():
        previous = before.get(name, 0)
        gained_a_digit = not previous or len(str(count)) > len(str(previous))
        if gained_a_digit and deserves_warning(name, count):
            _logger.warning("%s", explain(name, count))
