"""Printing plans, with a command that runs the best one."""

import shlex
from collections.abc import Callable, Sequence

import click

from commonack.errors import RunError
from commonack.files.textfile import printable
from commonack_cli.options.definitions import flag_name
from commonack_cli.options.origins import Origin, origin, scenario_file
from commonack_cli.printing.notices import logger
from commonack_cli.printing.tables import show_by_scheme
from commonack_lab.planning.plan import Plan
from commonack_lab.results.summary_rows import format_frame_bytes, format_rate, format_share

_SECTIONS: list[dict[str, Callable[[Plan], str]]] = [
    {
        "ACK bits, B": lambda p: str(p.ack_bits),
        "Transmissions, L": lambda p: str(p.max_tx),
        "Failure, predicted": lambda p: format_rate(p.predicted_failure_rate),
        "  falsely acked": lambda p: format_rate(p.false_ack_rate),
    },
    {
        "Frame bytes": lambda p: format_frame_bytes(p.segments, p.frame_bytes, p.mean_frame_bytes),
        "Mean K": lambda p: f"{p.mean_k:.1f}",
        "False positives": lambda p: format_rate(p.false_positive_rate),
        "False negatives": lambda p: format_rate(p.false_negative_rate),
        "Frames lost": lambda p: format_rate(p.downlink_loss),
        "Uplinks a message": lambda p: f"{p.uplinks_per_message:.2f}",
    },
]
_CELL: dict[str, Callable[[Plan], str]] = {
    "Round": lambda p: f"{p.round_ms / 1000:g} s",
    "Frames' spreading factor": lambda p: str(p.sf),
    "Gateway's duty cycle": lambda p: format_share(p.downlink_duty_cycle),
}
_TARGET: dict[str, Callable[[Plan], str]] = {
    "Meets the target": lambda p: "yes" if p.meets_target else "no"
}
# Flags not copied into a plan's command: those that are only for `plan` itself, and --mqtt, whose
# URL may hold a password.
_NOT_REPEATED = ("target_failure", "json", "mqtt")
# Failure rates within this factor of the lowest count as a tie, which the shorter frame wins.
_TIE_FACTOR = 1.01


def show_plans(plans: Sequence[Plan], target: float | None, *, as_json: bool) -> None:
    """Print the plans, and the command that runs the best one.

    Raises RunError if no scheme meets the target, or if none delivers most of a cell's messages.
    """
    sections = _SECTIONS if target is None else [_TARGET, *_SECTIONS]
    sections = [*sections, _CELL] if plans[0].sf else sections
    show_by_scheme(plans, sections, as_json=as_json)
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


def _best(plans: Sequence[Plan]) -> Plan:
    if plans[0].meets_target:
        return min(plans, key=lambda plan: (plan.max_tx, _bytes_a_round(plan)))
    least = min(plan.predicted_failure_rate for plan in plans)
    close = [plan for plan in plans if plan.predicted_failure_rate <= _TIE_FACTOR * least + 1e-15]
    return min(close, key=_bytes_a_round)


def _bytes_a_round(plan: Plan) -> float:
    return plan.segments * plan.mean_frame_bytes


def command_for(context: click.Context, plan: Plan) -> str:
    """The command line that runs a plan.

    It repeats the user's flags and scenario, but not options set by environment variables.
    """
    values = context.params
    words = ["commonack", "simulate" if values["decoded_gain_db"] or plan.sf else "run"]
    if scenario := scenario_file(context):
        words += ["--scenario", scenario]
    chosen = {"scheme": plan.scheme, "ack_bits": plan.ack_bits, "max_tx": plan.max_tx}
    if plan.sf:
        chosen |= {"round_ms": plan.round_ms, "sf": plan.sf}
    for name, value in values.items():
        if origin(context, name) == Origin.FLAG and name not in (*chosen, *_NOT_REPEATED):
            text = str(value).removesuffix(".0") if isinstance(value, float) else str(value)
            words += [flag_name(name)] if value is True else [flag_name(name), text]
    for name, value in chosen.items():
        words += [flag_name(name), str(value)]
    return shlex.join(words)
