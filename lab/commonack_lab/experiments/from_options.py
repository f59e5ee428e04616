"""From the options of a run or a plan to one experiment for each scheme."""

import logging
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from commonack.errors import InputError
from commonack.files.appender import STDOUT
from commonack.options import paper, settings
from commonack.options.given import Given
from commonack.options.station import StationConfig
from commonack_device.fleets import ExperimentFleet, named_fleets
from commonack_device.stdin import read_lines
from commonack_device.traffic.options import (
    ReadReplay,
    device_range,
    file_traffic,
    message_source,
    random_traffic,
    read_replay,
)
from commonack_device.traffic.sources import Replay, Traffic
from commonack_lab.analysis.planning.cell_planner import CellPlanner
from commonack_lab.analysis.planning.cell_search import CellProblem, Freedom
from commonack_lab.analysis.planning.planner import Planner, senders_for
from commonack_lab.analysis.prediction.links import NoPredictionError
from commonack_lab.experiments.experiment import Experiment

_logger = logging.getLogger("commonack")


def experiments_of(given: Given, read: ReadReplay = read_replay) -> list[Experiment]:
    """One experiment for each scheme. With several, each gets its own --output file."""
    stations = settings.station_configs(given)
    if given.fleets:
        fleets = named_fleets(given, read)
    else:
        fleets = [
            ExperimentFleet(settings.device_config(given), _traffic(given, stations[0], read))
        ]
    experiments = []
    for station in stations:
        output = given.get("output")
        if len(stations) > 1 and output and output != STDOUT:
            path = Path(output)
            if path.is_file() or not path.exists():
                output = str(path.with_stem(f"{path.stem}.{station.scheme}"))
        experiments.append(
            Experiment(
                station,
                fleets,
                output,
                decoded_gain_db=given["decoded_gain_db"],
                downlink_rate=given["downlink_rate"],
                downlink_bytes=given["downlink_bytes"],
                lorawan=given["lorawan"],
            )
        )
    return experiments


def with_planned_bits(
    experiments: Sequence[Experiment], warn: Callable[[str], None] = _logger.warning
) -> list[Experiment]:
    """The same experiments, each with its best B."""
    planned = []
    with missing_formula_as_input_error("give a number instead of auto", option="ack_bits"):
        every_fleet = {fleet.name for fleet in experiments[0].fleets}
        planner = planner_for(experiments[0], every_fleet, Freedom(), warn)
        for experiment in experiments:
            plan = planner.plan(
                experiment.station, choose_bits=True, max_tx=experiment.shared.max_tx
            )
            _logger.info("%s: the planner chose --ack-bits %d", plan.scheme, plan.ack_bits)
            for warning in plan.warnings:
                warn(f"{plan.scheme}: {warning}")
            station = replace(experiment.station, ack_bits=plan.ack_bits)
            planned.append(replace(experiment, station=station))
    return planned


def planner_for(
    experiment: Experiment,
    keeping_max_tx: Collection[str | None],
    free: Freedom,
    warn: Callable[[str], None] = _logger.warning,
) -> Planner | CellPlanner:
    """The fleets that `keeping_max_tx` names keep their own L, and the others take the plan's.

    `free` is what else a plan for a radio's cell may choose.
    """
    if experiment.devices_receive and not (experiment.shared.radio and free.round):
        warn("the plan leaves no room for downlink messages and polls; simulate them")
    if experiment.shared.radio:
        return CellPlanner(CellProblem(experiment, keeping_max_tx, free))
    return Planner(experiment, keeping_max_tx)


@contextmanager
def missing_formula_as_input_error(remedy: str, option: str | None = None) -> Iterator[None]:
    """Turn a NoPredictionError, where the planner has no formula, into an InputError."""
    try:
        yield
    except NoPredictionError as error:
        warnings = "".join(f". Even so, {warning}" for warning in error.warnings)
        raise InputError(f"cannot plan, since {error}; {remedy}{warnings}", option=option) from None


def _traffic(given: Given, station: StationConfig, read: ReadReplay) -> Traffic:
    source = message_source(given)
    if source == "traffic":
        return file_traffic(given, read=read)
    devices = device_range(given, None, at_random=False)
    if source == "stdin":
        return Replay(read_lines(devices))
    is_paper = given["preset"] == "paper"
    papers_load = partial(senders_for, paper.MEAN_K, station) if is_paper else None
    return random_traffic(given, devices, papers_load)
