"""`commonack figures`."""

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
    from commonack_lab.analysis.figures import all_figures

    out, messages = given["out"], given["messages"]
    check_integer("messages", messages, 0, 10**8)
    for chart in all_figures(messages=messages, seed=given["seed"], progress=show_progress):
        try:
            Path(out).mkdir(parents=True, exist_ok=True)
            chart.write(Path(out))
        except OSError as error:
            raise InputError(
                f"cannot write {error.filename or out}: {error.strerror}", option="out"
            ) from None
        logger.info("wrote %s.png and .csv", Path(out, chart.name))
