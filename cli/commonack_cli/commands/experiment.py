"""`commonack run` and `commonack simulate`."""

import json
import signal
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click
from rich.table import Column
from rich.text import Text

from commonack.errors import InputError, RunError
from commonack.files.appender import STDOUT
from commonack.files.textfile import printable
from commonack.net.tasks import STOP_SIGNALS, collect_garbage_rarely
from commonack.options.definitions import RUN_DEFAULTS, RUN_OPTIONS, SIMULATE_OPTIONS, SWEEP_OPTIONS
from commonack_cli.command import Command, given_in, options
from commonack_cli.notices import logger, require_published
from commonack_cli.printing import new_table, print_table
from commonack_lab.experiments.sweeping.rows import Row, overview, warnings_of

if TYPE_CHECKING:
    from commonack_lab.experiments.comparison import Comparison

_COMMON = "scheme ack_bits max_tx devices arrivals rounds uplink downlink repair report"
_RUN_EXAMPLES = """
# Lose a tenth of the datagrams in each direction
commonack run --uplink erasure:0.1 --downlink erasure:0.1
# Compare two schemes on a weak downlink, and write a report
commonack run --scheme ribbon,concat --downlink rayleigh:snr_db=-5 --report run.html
"""
_SIMULATE_EXAMPLES = """
# Repeat the same run at any time
commonack simulate --uplink erasure:0.1 --downlink erasure:0.1 --seed 1
# Compare two schemes in the paper's setting
commonack simulate --preset paper --scheme le,concat --rounds 100
# Six hours of a LoRa cell
commonack simulate --preset lora --devices 1000
"""


@click.command(cls=Command, common=_COMMON, examples=_RUN_EXAMPLES)
@options(
    *RUN_OPTIONS,
    "stdin",
    "json",
    # Unsupported here, but declared so that a scenario that sets it is refused, not ignored.
    decoded_gain_db={"hidden": True},
    listen={
        "default": RUN_DEFAULTS["listen"],
        "help": "The station's address.  [default: a free loopback port]",
    },
    metrics={"help": "Where to serve the live page and /metrics.  [default: a free loopback port]"},
    group={"default": None, "help": "The multicast group for frames.  [default: a free port]"},
)
@click.pass_context
def run(context: click.Context, /, **values: Any) -> None:
    """Run a station and a fleet over real UDP multicast.

    They are separate processes, with a fresh key. Prints measured beside predicted failure.
    """
    _compare(context, live=True)


@click.command(cls=Command, common=f"{_COMMON} seed", examples=_SIMULATE_EXAMPLES)
@options(*SIMULATE_OPTIONS, "stdin", "json")
@click.pass_context
def simulate(context: click.Context, /, **values: Any) -> None:
    """Do what run does in virtual time, with no sockets.

    The same code exchanges the same datagrams. A --seed gives the same result each time.
    """
    comparison = _compare(context, live=False)
    if values["seed"] is None and not values["json"]:
        logger.info("--seed %d repeats this result", comparison.seed)


def _compare(context: click.Context, *, live: bool) -> "Comparison":
    """Run each scheme, and print the results side by side.

    A stop signal ends the experiments early; what they have measured is still shown.
    """
    from commonack_cli.printing import require_delivery, show_progress, show_results
    from commonack_lab.experiments.comparison import Comparison

    given = given_in(context)
    streams = [name for name in ("output", "log") if given[name] == STDOUT]
    if streams and given["json"]:
        raise InputError("--json takes standard output, so give a file", option=streams[0])
    comparison = Comparison(given, live=live)
    collect_garbage_rarely()
    with note_signals() as received:
        try:
            comparison.run(lambda: bool(received), show_progress)
        finally:
            show_results(comparison.summaries, as_json=given["json"], to_stderr=bool(streams))
            comparison.write_report()
    exit_if_stopped(context, received)
    require_delivery(comparison.summaries)
    for summary in comparison.summaries:
        require_published(summary.incidents)
    return comparison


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
    from commonack_cli.printing import show_progress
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


def show_rows(names: Sequence[str], rows: Sequence[Row], *, as_json: bool) -> None:
    """Print a table or JSON lines, then the commonest warnings. `names` are the varied options."""
    if as_json:
        for row in rows:
            click.echo(json.dumps(row, separators=(",", ":")))
    elif rows:
        header, *lines = (
            [Text(printable(cell)) for cell in line] for line in overview(names, rows)
        )
        table = new_table(*(Column(name, justify="right", overflow="fold") for name in header))
        for line in lines:
            table.add_row(*line)
        print_table(table)
    for point, warning in warnings_of(names, [row for row in rows if not row["error"]]):
        logger.warning("%s: %s", point, warning)


@contextmanager
def note_signals() -> Iterator[list[int]]:
    """Catch stop signals during the block. Yields the list that their numbers are added to."""
    received: list[int] = []
    before = [signal.signal(n, lambda n, _: received.append(n)) for n in STOP_SIGNALS]
    try:
        yield received
    finally:
        for number, handler in zip(STOP_SIGNALS, before, strict=True):
            signal.signal(number, handler)


def exit_if_stopped(context: click.Context, received: list[int]) -> None:
    """Exit with 128 plus the number of the first signal, if there was one."""
    if received:
        logger.warning("stopped early by %s", signal.Signals(received[0]).name)
        context.exit(128 + received[0])
