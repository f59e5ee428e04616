"""`commonack sweep`."""

from typing import Any

import click

from commonack.errors import RunError
from commonack.options.definitions import SWEEP_OPTIONS
from commonack_cli.options.command import Command, options
from commonack_cli.options.origins import given_in
from commonack_cli.signals import exit_if_stopped, note_signals

_COMMON = "vary out scheme until_failures workers dask"
_EXAMPLES = """
# Failure against L, for two schemes
commonack sweep --out by-l --scheme le,bloom --uplink erasure:0.3 --vary max_tx=1:6:1
# Failure against the SNR in the paper's setting, with 100 failures at each point
commonack sweep --out snr --preset paper --vary downlink.snr_db=-7:-4:1 --until-failures 100
"""


@click.command(cls=Command, common=_COMMON, examples=_EXAMPLES)
@options(
    *SWEEP_OPTIONS,
    "json",
    scheme={"help": "How a frame encodes its ACKs. Several are varied."},
    seed={"help": "With a point's values, it gives that point's seed.  [default: 1]"},
    json={"help": "Print only the rows, as one JSON line each."},
)
@click.pass_context
def sweep(context: click.Context, /, **values: Any) -> None:
    """Simulate every combination of some options' values, and plot them.

    It takes the options of simulate. The folder gets results.csv, and plots as HTML and PDF. Points
    are saved as they finish, so the same command resumes. The exit status is 1 if a point fails.
    """
    from commonack_cli.printing.progress import show_progress
    from commonack_cli.printing.sweeps import show_rows
    from commonack_lab.experiments.sweeping.sweep import Sweep

    work = Sweep(given_in(context))
    with note_signals() as received:
        work.run(lambda: bool(received), show_progress)
    rows = work.rows
    show_rows([axis.name for axis in work.axes], rows, as_json=values["json"])
    exit_if_stopped(context, received)
    if errors := [row["error"] for row in rows if row["error"]]:
        raise RunError(
            f"{len(errors)} of the {len(rows)} points failed, and the column `error` of "
            f"results.csv says why. The first: {errors[0]}"
        )
