"""`commonack run`, `simulate`, `sweep` and `report`.

A stop signal ends the first three with their results so far.
"""

import json
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

from commonack.errors import InputError, RunError
from commonack.files.appender import STDOUT
from commonack.net.tasks import STOP_SIGNALS, collect_garbage_rarely
from commonack.options.definitions import RUN_DEFAULTS, RUN_OPTIONS, SIMULATE_OPTIONS, SWEEP_OPTIONS
from commonack.options.given import Given
from commonack_cli.command import Command, options
from commonack_cli.notices import logger, require_published

if TYPE_CHECKING:
    from commonack_lab.experiments.comparison import Comparison

_COMMON = "scheme ack_bits max_tx devices arrivals rounds uplink downlink repair report"
_RUN_EXAMPLES = """
# Lose a tenth of the datagrams in each direction
commonack run --uplink erasure:0.1 --downlink erasure:0.1
# Compare two schemes on a weak downlink, and write a report
commonack run --scheme ribbon,concat --ack-bits 504 --downlink rayleigh:snr_db=-5 --report run.html
"""
_SIMULATE_EXAMPLES = """
# Repeat the same run at any time
commonack simulate --uplink erasure:0.1 --downlink erasure:0.1 --seed 1
# Compare two schemes in the paper's setting
commonack simulate --preset paper --scheme le,concat --rounds 100
# An hour of a LoRa cell, with a common ACK and with LoRaWAN's own
commonack simulate --preset lora-tuned --devices 2000 --rounds 480 --lorawan
"""
_SWEEP_COMMON = "vary out scheme until_failures workers dask"
_SWEEP_EXAMPLES = """
# Failure against L, for two schemes
commonack sweep --out by-l --scheme le,bloom --uplink erasure:0.3 --vary max_tx=1:6:1
# Failure against the SNR in the paper's setting, with 100 failures at each point
commonack sweep --out snr --preset paper --vary downlink.snr_db=-7:-4:1 --until-failures 100
"""
_REPORT_EXAMPLES = """
# Summarize a station's and a device's logs, also as a page
commonack report station.jsonl device.jsonl --report run.html
"""


@click.command(cls=Command, common=_COMMON, examples=_RUN_EXAMPLES)
@options(
    *RUN_OPTIONS,
    "stdin",
    "json",
    # Unsupported here, but declared so that a scenario that sets one is refused, not ignored.
    decoded_gain_db={"hidden": True},
    downlink_rate={"hidden": True},
    downlink_bytes={"hidden": True},
    poll={"hidden": True},
    lorawan={"hidden": True},
    listen={
        "default": RUN_DEFAULTS["listen"],
        "help": "The station's address.  [default: a free loopback port]",
    },
    metrics={"help": "Where to serve the live page and /metrics.  [default: a free loopback port]"},
    group={"help": "The multicast group for frames.  [default: a free port]"},
)
def run(given: Given) -> None:
    """Run a station and a fleet over real UDP multicast.

    They are separate processes, with a fresh key. Prints measured beside predicted failure.
    """
    _compare(given, live=True)


@click.command(cls=Command, common=f"{_COMMON} seed", examples=_SIMULATE_EXAMPLES)
@options(*SIMULATE_OPTIONS, "stdin", "json")
def simulate(given: Given) -> None:
    """Do what run does in virtual time, with no sockets.

    The same code exchanges the same datagrams. A --seed gives the same result each time.
    """
    comparison = _compare(given, live=False)
    if given["seed"] is None and not given["json"]:
        logger.info("--seed %d repeats this result", comparison.seed)


def _compare(given: Given, *, live: bool) -> "Comparison":
    """Run each scheme, and print the results side by side."""
    from commonack_cli.printing import require_delivery, show_progress, show_results
    from commonack_lab.experiments.comparison import Comparison
    from commonack_lab.experiments.overridden import warn_of_overridden

    streams = [name for name in ("output", "log") if given[name] == STDOUT]
    if streams and given["json"]:
        raise InputError("--json takes standard output, so give a file", option=streams[0])
    comparison = Comparison(given, live=live)
    warn_of_overridden(given)
    collect_garbage_rarely()
    with _note_signals() as received:
        try:
            comparison.run(lambda: bool(received), show_progress)
        finally:
            show_results(comparison.summaries, as_json=given["json"], to_stderr=bool(streams))
            comparison.write_report()
    _exit_if_stopped(received)
    require_delivery(comparison.summaries)
    for summary in comparison.summaries:
        require_published(summary.incidents)
    return comparison


@click.command(cls=Command, common=_SWEEP_COMMON, examples=_SWEEP_EXAMPLES)
@options(
    *SWEEP_OPTIONS,
    "json",
    scheme={"help": "How a frame encodes its ACKs. Several are varied."},
    seed={"help": "With a point's values, it gives that point's seed.  [default: 1]"},
    json={"help": "Print only the rows, as one JSON line each."},
)
def sweep(given: Given) -> None:
    """Simulate every combination of some options' values, and plot them.

    It takes the options of simulate. The folder gets results.csv, and plots as HTML and PDF. Points
    are saved as they finish, so the same command resumes. The exit status is 1 if a point fails.
    """
    from commonack_cli.printing import show_progress, show_table
    from commonack_lab.experiments.sweeping.rows import overview, warnings_of
    from commonack_lab.experiments.sweeping.sweep import Sweep

    work = Sweep(given)
    with _note_signals() as received:
        work.run(lambda: bool(received), show_progress)
    rows, varied = work.rows, [axis.name for axis in work.axes]
    if given["json"]:
        for row in rows:
            click.echo(json.dumps(row, separators=(",", ":")))
    elif rows:
        show_table(overview(varied, rows))
    for point, warning in warnings_of(varied, [row for row in rows if not row["error"]]):
        logger.warning("%s: %s", point, warning)
    _exit_if_stopped(received)
    if errors := [row["error"] for row in rows if row["error"]]:
        raise RunError(
            f"{len(errors)} of the {len(rows)} points failed, and the column `error` of "
            f"results.csv says why. The first: {errors[0]}"
        )


@click.command(cls=Command, examples=_REPORT_EXAMPLES)
@click.argument("paths", metavar="PATH...", nargs=-1, required=True)
@options("report", "json")
def report(paths: tuple[str, ...], given: Given) -> None:
    """Join the logs of stations and devices into the summary.

    A PATH is a file from --log, a folder of them, or - for standard input, as in
    `docker compose logs | commonack report -`.
    """
    from commonack_cli.printing import require_delivery, show_results
    from commonack_lab.results.log_report import LogReport

    logs = LogReport(paths, given)
    show_results(logs.summaries, as_json=given["json"])
    logs.write_report()
    require_delivery(logs.summaries)


@contextmanager
def _note_signals() -> Iterator[list[int]]:
    """Catch stop signals during the block. Yields the list that their numbers are added to."""
    received: list[int] = []

    def note(number: int, frame: object) -> None:
        received.append(number)

    before = {number: signal.signal(number, note) for number in STOP_SIGNALS}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _exit_if_stopped(received: list[int]) -> None:
    """Exit with 128 plus the number of the first signal, if there was one."""
    if received:
        logger.warning("stopped early by %s", signal.Signals(received[0]).name)
        click.get_current_context().exit(128 + received[0])
