"""`commonack plan` and `figures`, the commands of the lab's analysis."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from commonack.errors import InputError, RunError, check_integer
from commonack.files.textfile import printable
from commonack.options.definitions import LIVE_OPTIONS, PLAN_DEFAULTS, PLAN_OPTIONS
from commonack.options.given import Given
from commonack_cli.command import Command, options
from commonack_cli.notices import logger

if TYPE_CHECKING:
    from commonack_lab.analysis.planning.plan import SchemePlan

# Options that don't affect a plan. They are accepted only to be repeated in the printed command.
_PASSED_ON = ("solver", "seed", "rounds", "output", "log", "report", *LIVE_OPTIONS)
# Failure rates within this factor of the lowest count as a tie, which the shorter frame wins.
_TIE_FACTOR = 1.01
_PLAN_COMMON = "arrivals uplink downlink max_tx target_failure scheme"
_PLAN_EXAMPLES = """
# The best B of each scheme, for 50 messages a round on a weak downlink
commonack plan --arrivals 50 --uplink erasure:0.1 --downlink rayleigh:snr_db=-5
# The smallest L and B that fail at most one message in 1000
commonack plan --scheme ribbon --uplink erasure:0.1 --target-failure 0.001
# The settings of a small LoRa cell, for its station, its gateway and its devices
commonack plan --preset lora-tuned --radio lora:radius_m=3000 --devices 2000 --scheme ribbon
# The most devices that a LoRa cell holds with at most 1% of the messages failing
commonack plan --preset lora-tuned --capacity --scheme ribbon
"""
_FIGURES_EXAMPLES = """
# Draw them into a new folder
commonack figures --out figures
"""


@click.command(cls=Command, common=_PLAN_COMMON, examples=_PLAN_EXAMPLES)
@options(
    *PLAN_OPTIONS,
    "stdin",
    "json",
    scheme={"default": PLAN_DEFAULTS["scheme"], "help": "The schemes to plan."},
    ack_bits={"default": PLAN_DEFAULTS["ack_bits"], "help": "Keep this B, rather than choose one."},
    json={"help": "Print only the plans, as one JSON line for each scheme."},
    **{name: {"hidden": True} for name in _PASSED_ON},
)
def plan(given: Given) -> None:
    """Choose B and L, and print a command that runs them.

    It takes the options of run, and finds each scheme's best B for that load, those channels and
    that L. With --target-failure it finds the smallest L that can meet the target, unless
    --max-tx is given, and then the smallest B. With --radio it also chooses the round length, the
    frames' spreading factor and the uplinks' margin, and says how many devices fit. Of a
    scenario's fleets, the one that fares worst counts.
    """
    from commonack_cli.printing import show_by_scheme, show_progress
    from commonack_lab.analysis.planning.plan import sections_for
    from commonack_lab.analysis.planning.plans import make_plans

    plans = make_plans(given, show_progress)
    show_by_scheme(plans, sections_for(plans), as_json=given["json"])
    target = plans[0].capacity_failure if given["capacity"] else given["target_failure"]
    _recommend(plans, target, as_json=given["json"])


def _recommend(plans: Sequence["SchemePlan"], target: float | None, *, as_json: bool) -> None:
    """Print the command that runs the best plan.

    Raises RunError if no scheme meets the target, or if none delivers most of a cell's messages.
    """
    for plan in plans:
        if plan.reason and target is not None:
            logger.info("%s can't meet the target: %s", plan.scheme, plan.reason)
    usable = [plan for plan in plans if plan.meets_target is not False]
    if target is None and _best(plans).reason:
        raise RunError(f"there is no plan for this cell: {_best(plans).reason}")
    if not usable:
        raise RunError(f"no plan has a failure of at most {target:g}")
    if as_json:
        return
    best = _best(usable)
    if setup := best.setup:
        click.echo(
            f"\nFor real radios, the station and the gateway command:\n{printable(setup.station)}"
        )
        click.echo(f"{setup.gateway}\n\nA C device:\n{setup.device}\n\nIn the model:", nl=False)
    click.echo(f"\n{printable(best.command)}")


def _best(plans: Sequence["SchemePlan"]) -> "SchemePlan":
    """The plan with the smallest L and frames if there is a target, or else the least failure.

    Plans for a cell's capacity differ in their devices, and the most of those come first.
    """
    from commonack_lab.analysis.planning.plan import worst_failure

    if plans[0].meets_target:
        return min(plans, key=lambda p: (-(p.devices or 0), p.max_tx, _bytes_a_round(p)))
    least = min(map(worst_failure, plans))
    close = [plan for plan in plans if worst_failure(plan) <= _TIE_FACTOR * least + 1e-15]
    return min(close, key=_bytes_a_round)


def _bytes_a_round(plan: "SchemePlan") -> float:
    return plan.segments * plan.mean_frame_bytes


@click.command(cls=Command, examples=_FIGURES_EXAMPLES)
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
