"""`commonack plan`."""

from typing import Any

import click

from commonack.options import settings
from commonack.options.definitions import PLAN_DEFAULTS, PLAN_OPTIONS
from commonack_cli.options.command import Command, options
from commonack_cli.options.origins import given_in

# Options that don't affect a plan. They are accepted only to be repeated in the printed command.
_PASSED_ON = ("solver", "seed", "rounds", "output", "log", "report", *settings.LIVE_OPTIONS)
_COMMON = "arrivals uplink downlink max_tx target_failure scheme"
_EXAMPLES = """
# The best B of each scheme, for 50 messages a round on a weak downlink
commonack plan --arrivals 50 --uplink erasure:0.1 --downlink rayleigh:snr_db=-5
# The smallest L and B that fail at most one message in 1000
commonack plan --scheme ribbon --uplink erasure:0.1 --target-failure 0.001
# The round length, B and spreading factor for a small LoRa cell
commonack plan --preset lora --radio lora:radius_m=3000 --devices 2000 --scheme ribbon
"""


@click.command(cls=Command, common=_COMMON, examples=_EXAMPLES)
@options(
    *PLAN_OPTIONS,
    "stdin",
    "json",
    scheme={"default": PLAN_DEFAULTS["scheme"], "help": "The schemes to plan."},
    ack_bits={"default": PLAN_DEFAULTS["ack_bits"], "help": "Keep this B, rather than choose one."},
    json={"help": "Print only the plans, as one JSON line for each scheme."},
    **{name: {"hidden": True} for name in _PASSED_ON},
)
@click.pass_context
def plan(context: click.Context, /, **values: Any) -> None:
    """Choose B and L, and print a command that runs them.

    It takes the options of run, and finds each scheme's best B for that load, those channels and
    that L. With --target-failure it finds the smallest L that can meet the target, unless
    --max-tx is given, and then the smallest B. With --radio it also chooses the round length and
    the frames' spreading factor.
    """
    from commonack_cli.printing.plans import show_plans
    from commonack_cli.printing.progress import show_progress
    from commonack_lab.analysis.planning.plans import make_plans

    plans = make_plans(given_in(context), show_progress)
    show_plans(plans, values["target_failure"], as_json=values["json"])
