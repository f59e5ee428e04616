"""From the options to a plan for each scheme, with the command that runs it."""

import logging
import shlex

from commonack.errors import InputError
from commonack.lora.cell import radio_parameters, radio_text
from commonack.options.given import Given, Origin
from commonack.options.option import as_flags
from commonack.options.presets import AUTO
from commonack_device.fleets import log_readings
from commonack_lab.analysis.planning.cell_search import Freedom
from commonack_lab.analysis.planning.plan import SchemePlan
from commonack_lab.experiments.experiment import Progress, no_progress
from commonack_lab.experiments.from_options import (
    experiments_of,
    missing_formula_as_input_error,
    planner_for,
)
from commonack_lab.experiments.overridden import warn_of_overridden

# Flags not copied into a plan's command: those that are only for `plan` itself, and --mqtt, whose
# URL may hold a password.
_NOT_REPEATED = ("target_failure", "capacity", "json", "mqtt")

_logger = logging.getLogger("commonack")


def make_plans(given: Given, progress: Progress = no_progress) -> list[SchemePlan]:
    """Raises InputError, also if the options describe a case that has no formula."""
    experiments, target = experiments_of(given), given["target_failure"]
    log_readings(given, experiments[0].fleets)
    warn_of_overridden(given)
    # The planner also chooses B if only the preset has set it.
    choose_bits = given["ack_bits"] == AUTO or not given.origin("ack_bits")
    if not choose_bits and given.origin("ack_bits") < Origin.FLAG:
        _logger.info("%s fixes B; --ack-bits auto frees it", given.label("ack_bits"))
    keeping_max_tx = {name for name, table in given.fleets.items() if "max_tx" in table}
    is_shared = len(keeping_max_tx) < len(experiments[0].fleets)
    choose_max_tx = (
        target is not None and is_shared and not (given.origin("max_tx") or given["capacity"])
    )
    if given["capacity"] and not given["radio"]:
        raise InputError("applies only with --radio", option="capacity")
    max_tx = None if choose_max_tx else given["max_tx"]
    plans = []
    with (
        missing_formula_as_input_error("simulate can measure it"),
        progress("plan", len(experiments), "schemes planned") as update,
    ):
        free = Freedom(
            round=not given.origin("round_ms"),
            sf=True,
            margin="margin_db" not in _own_radio(given),
            devices=given["capacity"],
        )
        planner = planner_for(experiments[0], keeping_max_tx, free)
        for station in (experiment.station for experiment in experiments):
            found = planner.plan(station, choose_bits=choose_bits, max_tx=max_tx, target=target)
            found.command = _command_for(given, found)
            plans.append(found)
            update(len(plans))
    return plans


def _own_radio(given: Given) -> dict[str, float]:
    """The parameters of the radio that the user has set, and not the preset."""
    return radio_parameters(given["radio"]) if given.origin("radio") and given["radio"] else {}


def _command_for(given: Given, plan: SchemePlan) -> str:
    """The command line that runs a plan.

    It repeats the user's flags and scenario, but not options set by environment variables. It is
    empty if a program gave options to fleets, which no flag can.
    """
    if given.fleets != (given.scenario.fleets_for(given) if given.scenario else {}):
        return ""
    tables = [given, *map(given.for_fleet, given.fleets)]
    receives = given["downlink_rate"] or any(table["poll"] for table in tables)
    words = ["commonack", "simulate" if given["decoded_gain_db"] or receives or plan.sf else "run"]
    if scenario := given.scenario_file:
        words += ["--scenario", scenario]
    chosen: dict[str, object] = {
        "scheme": plan.scheme,
        "ack_bits": plan.ack_bits,
        "max_tx": plan.max_tx,
    }
    if plan.sf:
        chosen |= {"round_ms": plan.round_ms, "sf": plan.sf}
    if plan.margin_db is not None:
        chosen["radio"] = radio_text(_own_radio(given) | {"margin_db": plan.margin_db})
    if given["capacity"] and not given.fleets:
        chosen["devices"] = plan.devices
    flags = {
        name: value
        for name, value in given.items()
        if given.origin(name) == Origin.FLAG and name not in (*chosen, *_NOT_REPEATED)
    }
    return shlex.join([*words, *as_flags(flags | chosen)])
