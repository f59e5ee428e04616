"""Printing plans, with a command that runs the best one."""

from collections.abc import Sequence

import click

from commonack.errors import RunError
from commonack.files.textfile import printable
from commonack_cli.printing.notices import logger
from commonack_cli.printing.tables import show_by_scheme
from commonack_lab.analysis.planning.plan import SchemePlan, sections_for

# Failure rates within this factor of the lowest count as a tie, which the shorter frame wins.
_TIE_FACTOR = 1.01


def show_plans(plans: Sequence[SchemePlan], target: float | None, *, as_json: bool) -> None:
    """Print the plans, and the command that runs the best one.

    Raises RunError if no scheme meets the target, or if none delivers most of a cell's messages.
    """
    show_by_scheme(plans, sections_for(plans), as_json=as_json)
    for plan in plans:
        if plan.reason and target is not None:
            logger.info("%s can't meet the target: %s", plan.scheme, plan.reason)
    usable = [plan for plan in plans if plan.meets_target is not False]
    if target is None and (closest := _best(plans)).reason:
        raise RunError(f"there is no plan for this cell: {closest.reason}")
    if not usable:
        raise RunError(f"no plan has a failure of at most {target:g}")
    if not as_json:
        click.echo(f"\n{printable(_best(usable).command)}")


def _best(plans: Sequence[SchemePlan]) -> SchemePlan:
    if plans[0].meets_target:
        return min(plans, key=lambda plan: (plan.max_tx, _bytes_a_round(plan)))
    least = min(plan.predicted_failure_rate for plan in plans)
    close = [plan for plan in plans if plan.predicted_failure_rate <= _TIE_FACTOR * least + 1e-15]
    return min(close, key=_bytes_a_round)


def _bytes_a_round(plan: SchemePlan) -> float:
    return plan.segments * plan.mean_frame_bytes
