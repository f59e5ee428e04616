"""`commonack plan`."""

from typing import Any

import click

from commonack.schemes import SCHEMES
from commonack_cli.options import settings
from commonack_cli.options.command import Command, options
from commonack_cli.options.definitions import AUTO
from commonack_cli.options.origins import Origin, label, origin
from commonack_cli.printing.notices import logger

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
    "target_failure",
    *settings.EXPERIMENT_OPTIONS,
    *settings.LIVE_OPTIONS,
    scheme={"default": ",".join(SCHEMES), "help": "The schemes to plan."},
    ack_bits={"default": AUTO, "help": "Keep this B, rather than choose one."},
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
    from commonack_cli.options.experiments import (
        experiments_of,
        missing_formula_as_input_error,
        planner_for,
    )
    from commonack_cli.printing.plans import command_for, show_plans
    from commonack_cli.printing.progress import show_progress

    experiments, target = experiments_of(context), values["target_failure"]
    # A B that only the preset has set is free too.
    choose_bits = values["ack_bits"] == AUTO or not origin(context, "ack_bits")
    if not choose_bits and origin(context, "ack_bits") < Origin.FLAG:
        logger.info("%s fixes B; --ack-bits auto frees it", label(context, "ack_bits"))
    max_tx = values["max_tx"] if target is None or origin(context, "max_tx") else None
    plans = []
    with (
        missing_formula_as_input_error("simulate can measure it"),
        show_progress("plan", len(experiments), "schemes planned") as update,
    ):
        planner = planner_for(experiments[0], choose_round=not origin(context, "round_ms"))
        for station in (experiment.station for experiment in experiments):
            found = planner.plan(station, choose_bits=choose_bits, max_tx=max_tx, target=target)
            found.command = command_for(context, found)
            plans.append(found)
            update(len(plans))
    show_plans(plans, target, as_json=values["json"])
