"""`commonack containers`."""

from typing import TYPE_CHECKING

import click

from commonack.errors import InputError
from commonack.options.device import DeviceConfig
from commonack.options.given import Given, variable_name
from commonack.options.option import as_text, field_names
from commonack.options.presets import AUTO, PRESETS
from commonack.options.station import StationConfig
from commonack_cli.command import Command, options
from commonack_cli.notices import logger
from commonack_device.fleets import ONE_AIR, check_live, check_state, container_shares
from commonack_device.traffic.sources import Periodic, Poisson, Replay, Traffic

if TYPE_CHECKING:
    from commonack_lab.experiments.experiment import Experiment

_EXAMPLES = """
# Check a scenario, and print the variables for Compose or a Swarm
commonack containers --scenario examples/three-fleets.toml
"""


@click.command(cls=Command, examples=_EXAMPLES, reads_as_simulate=lambda scenario: True)
@options(
    "sync_timeout",
    "stdin",
    "id",
    "state",
    # Starting hundreds of containers takes minutes, and the station's comes last.
    sync_timeout={"default": 600.0, "help": "How long the devices wait for the station."},
    # These are declared so that a scenario that sets them is checked.
    stdin={"hidden": True},
    id={"hidden": True},
    state={"hidden": True},
)
def containers(given: Given) -> None:
    """Check a scenario for containers, and print their variables.

    It prints NAME=value lines: REPLICAS, the number of device containers, and whatever else the
    daemons need to run the experiment that simulate would. docker/experiment uses it.
    """
    experiment = _checked_experiment(given)
    shares = container_shares(experiment.fleets)
    check_state(given, shares[0])
    if len(shares) < sum(fleet.containers for fleet in experiment.fleets):
        logger.warning("%s, so one container runs all the devices", ONE_AIR)
    if given["id"] is not None:
        logger.warning("simulate ignores %s, so its devices are others", given.label("id"))

    # With fleets, the daemons take the defaults and the preset of `simulate` by themselves.
    values = {} if given.fleets else _implied_values(given, experiment.fleets[0].traffic)
    if given["ack_bits"] == AUTO:
        values["ack_bits"] = experiment.station.ack_bits
    values["sync_timeout"] = given["sync_timeout"]
    click.echo(f"REPLICAS={len(shares)}")
    for name, value in values.items():
        click.echo(f"{variable_name(name)}={as_text(value)}")


def _checked_experiment(given: Given) -> "Experiment":
    from commonack_lab.experiments.experiment import check_cell
    from commonack_lab.experiments.from_options import experiments_of, with_planned_bits

    if given.scenario is None:
        raise InputError("give the experiment as --scenario FILE")
    if given["stdin"]:
        raise InputError("containers have no standard input; use a traffic file", option="stdin")
    check_live(given)
    experiment, *others = experiments_of(given)
    if others:
        choice = f"{variable_name('scheme')}={experiment.station.scheme}"
        raise InputError(f"a station runs one scheme; choose it like {choice}", option="scheme")
    if given["ack_bits"] == AUTO:
        [experiment] = with_planned_bits([experiment])
    for warning in dict.fromkeys(check_cell(experiment)):
        logger.warning("%s", warning)
    return experiment


def _implied_values(given: Given, traffic: Traffic) -> dict[str, object]:
    """What `simulate` takes from its defaults and its preset, for a scenario without fleets."""
    preset = PRESETS.get(given["preset"] or "", {})
    values = {
        name: given[name] for name in field_names(StationConfig, DeviceConfig) if name in preset
    }
    # A variable beats the scenario, so one for random traffic would displace its traffic file.
    if not isinstance(traffic, Replay):
        values |= {name: given[name] for name in ("devices", "rounds", "payload_bytes")}
        if isinstance(traffic, Periodic):
            values["period"] = traffic.seconds
        else:
            values["arrivals" if isinstance(traffic, Poisson) else "senders"] = traffic.mean
    return {name: value for name, value in values.items() if not given.origin(name)}
