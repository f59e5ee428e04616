"""`commonack plan`."""

from typing import Any

import click

from commonack.schemes import SCHEMES
from commonack_cli.options import settings
from commonack_cli.options.definitions import AUTO, Command, options

# They make no difference to a plan, and only pass into its command.
_PASSED_ON = (
    *("solver", "seed", "rounds", "repair", "confirm", "confirm_after", "output", "log", "report"),
    *settings.LIVE_OPTIONS,
)


@click.command(cls=Command)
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
    --max-tx is given, and then the smallest B.
    """
    from commonack_cli.printing.plans import show_plans

    show_plans(context)
