"""How a long job reports its progress, to a command that shows it."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

# It takes a job's name, the number of things expected if that is known, and their unit. For the
# length of the job, it gives a function to call with the number done so far.
Progress = Callable[[str, float | None, str], AbstractContextManager[Callable[[int], None]]]


def no_progress(
    name: str, expected: float | None, unit: str
) -> AbstractContextManager[Callable[[int], None]]:
    return nullcontext(lambda done: None)
