"""`commonack figures`."""

from collections.abc import Sequence
from pathlib import Path

import click

from commonack.errors import InputError, check_integer
from commonack.options.given import Given
from commonack_cli.command import Command, options
from commonack_cli.notices import logger

_EXAMPLES = """
# Draw them into a new folder
commonack figures --out figures
"""


@click.command(cls=Command, examples=_EXAMPLES)
@options(
    "out",
    "messages",
    "seed",
    out={"help": "The folder for the pictures and their data."},
    messages={"default": 40_000, "help": "The most messages to simulate for one marker."},
    seed={"default": 1, "help": "Seeds the simulated markers."},
)
def figures(given: Given) -> None:
    """Draw the paper's figures, each as a PNG with its data as CSV.

    The markers of Figure 6 come from the simulator, and take about a minute.
    """
    from commonack_cli.printing import show_progress
    from commonack_lab.analysis.figures import coding, erasure, fading, markers
    from commonack_lab.results.plotting import Chart, ChartPoint

    out, messages, seed = given["out"], given["messages"], given["seed"]

    def simulate(wanted: Sequence[markers.Marker]) -> dict[markers.Marker, ChartPoint]:
        reachable = [marker for marker in wanted if markers.worth_simulating(marker, messages)]
        if left_out := len(wanted) - len(reachable):
            logger.info("leaving out %d markers whose failures need more --messages", left_out)
        points = {}
        with show_progress("Figure 6", len(reachable), "markers simulated") as update:
            for marker, point in markers.measure_all(reachable, messages=messages, seed=seed):
                points[marker] = point
                update(len(points))
        return points

    def write(chart: Chart) -> None:
        try:
            Path(out).mkdir(parents=True, exist_ok=True)
            chart.write(Path(out))
        except OSError as error:
            raise InputError(
                f"cannot write {error.filename or out}: {error.strerror}", option="out"
            ) from None
        logger.info("wrote %s.png and .csv", Path(out, chart.name))

    check_integer("messages", messages, 0, 10**8)
    write(coding.message_length())
    write(erasure.retransmissions())
    write(coding.random_activity())
    write(erasure.poisson_retransmissions())
    write(fading.failure_by_snr())
    write(fading.failure_by_length())
    write(fading.failure_by_load(simulate))
