"""`commonack run` and `commonack simulate`."""

import functools
import secrets
from typing import Any

import click

from commonack.errors import InputError
from commonack.net.tasks import require_unix
from commonack_cli.options import settings
from commonack_cli.options.command import Command, options
from commonack_cli.printing.notices import logger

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
    *settings.EXPERIMENT_OPTIONS,
    *settings.LIVE_OPTIONS,
    # Unsupported here, but declared so that a scenario that sets it is refused, not ignored.
    decoded_gain_db={"hidden": True},
    listen={"default": None, "help": "The station's address.  [default: a free loopback port]"},
    group={"default": None, "help": "The multicast group for frames.  [default: a free port]"},
)
@click.pass_context
def run(context: click.Context, /, **values: Any) -> None:
    """Run a station and a fleet over real UDP multicast.

    They are separate processes, with a fresh key. Prints measured beside predicted failure.
    """
    from commonack_cli.commands.comparison import compare
    from commonack_lab.running.live import run_live

    require_unix("a live run, unlike `simulate`,")
    if values["decoded_gain_db"]:
        raise InputError(
            "a live device can't know that it was decoded; use simulate or plan",
            option="decoded_gain_db",
        )
    if (hours := values["rounds"] * values["round_ms"] / 3_600_000) > 1 and values["radio"]:
        logger.info("these --rounds take %.1f hours, which `simulate` does in seconds", hours)
    network = {name: values[name] for name in settings.LIVE_OPTIONS}
    compare(context, functools.partial(run_live, **network))


@click.command(cls=Command, common=f"{_COMMON} seed", examples=_SIMULATE_EXAMPLES)
@options(*settings.EXPERIMENT_OPTIONS)
@click.pass_context
def simulate(context: click.Context, /, **values: Any) -> None:
    """Do what run does in virtual time, with no sockets.

    The same code exchanges the same datagrams. A --seed gives the same result each time.
    """
    from commonack_cli.commands.comparison import compare
    from commonack_lab.running import simulator

    seed = secrets.randbelow(10**9) if values["seed"] is None else values["seed"]
    compare(context, functools.partial(simulator.simulate, seed=seed), seed=seed)
    if values["seed"] is None and not values["json"]:
        logger.info("--seed %d repeats this result", seed)
