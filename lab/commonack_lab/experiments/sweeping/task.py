"""What a worker does: simulating one point."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import msgspec

from commonack.errors import CommonackError
from commonack.files.textfile import files_from
from commonack.options.given import Given
from commonack_lab.experiments.comparison import Comparison
from commonack_lab.results.summary import TrialSummary

# The text of each file that the options name, by its path.
Files = Mapping[str, str]
# A point's summary as plain values, with the `rounds` that it took, or else only an `error`.
Measured = dict[str, Any]

# A run that has too few failures is repeated with this many times the rounds that should suffice,
# but with at least 1.5 and at most 10 times its own.
_MARGIN, _LEAST_GROWTH, _MOST_GROWTH = 1.25, 1.5, 10
_MOST_ROUNDS = 10**9


class Task(NamedTuple):
    """One scheme's options. With `failures`, the run is lengthened, up to about `most_messages`."""

    given: Given
    failures: int | None = None
    most_messages: int = 0


def measure(task: Task, files: Files) -> Measured:
    """It raises nothing, so that one point's fault doesn't end a sweep."""
    try:
        with files_from(files), task.given.labelling_errors():
            summary, rounds = _simulate(task)
    except CommonackError as error:
        return {"error": str(error)}
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"}
    measured: Measured = msgspec.json.decode(msgspec.json.encode(summary))
    if (predicted := summary.predicted_failure_rate) is not None:
        # Its last digits depend on the processor, and on the threads of the linear algebra.
        measured["predicted_failure_rate"] = float(f"{predicted:.9g}")
    return measured | {"rounds": rounds}


def _simulate(task: Task) -> tuple[TrialSummary, int]:
    """A longer run starts again, so that its interval and its prediction are those of one run."""
    given = task.given
    while True:
        comparison = Comparison(given, live=False)
        comparison.run()
        [summary], rounds = comparison.summaries, given["rounds"]
        failures = summary.offered - summary.succeeded
        if task.failures is None or failures >= task.failures:
            return summary, rounds
        wanted = max(_MARGIN * task.failures / max(failures, 0.5), _LEAST_GROWTH)
        room = task.most_messages / max(summary.offered, 1)
        longer = min(math.floor(rounds * min(wanted, _MOST_GROWTH, room)), _MOST_ROUNDS)
        # A run that is within a tenth of the cap is not worth repeating.
        if room < 1.1 or rounds == _MOST_ROUNDS:
            summary.warnings.append(
                f"it has {failures:,} of {task.failures:,} failures at the cap of "
                f"{task.most_messages:,} messages; --messages raises that"
            )
            return summary, rounds
        given = given.changed({"rounds": max(longer, rounds + 1)})
