"""`commonack run` and `commonack simulate`."""

from typing import TYPE_CHECKING, Any

import click

from commonack.errors import InputError
from commonack.files.appender import STDOUT
from commonack.net.tasks import collect_garbage_rarely
from commonack.options.definitions import RUN_DEFAULTS, RUN_OPTIONS, SIMULATE_OPTIONS
from commonack_cli.options.command import Command, options
from commonack_cli.options.origins import given_in
from commonack_cli.printing.notices import logger, require_published
from commonack_cli.signals import exit_if_stopped, note_signals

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
    from commonack_cli.printing.progress import show_progress
    from commonack_cli.printing.summaries import require_delivery, show_results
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
