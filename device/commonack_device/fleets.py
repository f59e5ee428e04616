"""From a scenario's `[fleets.NAME]` to each fleet's settings, traffic and identifiers.

Every process of an experiment works these out for itself from the same file, so they depend on
nothing else: the station has to know which devices are whose, and no two agents may share one.
"""

import logging
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from commonack.channels import FleetUplink
from commonack.errors import InputError, check_integer
from commonack.files.channel_option import open_channel
from commonack.ids import format_device
from commonack.options.device import DeviceConfig
from commonack.options.given import Given, Origin, variable_name
from commonack.options.settings import device_config
from commonack_device.traffic.options import (
    ReadReplay,
    device_range,
    file_traffic,
    log_reading,
    message_source,
    random_traffic,
    read_replay,
)
from commonack_device.traffic.sources import Traffic, devices_of, divide

ONE_AIR = "processes can't share a LoRa cell's air"
# The options on which the fleets' identifiers depend.
_IDENTIFYING = ("devices", "id_bits", "traffic", "columns")

_logger = logging.getLogger("commonack")


@dataclass(frozen=True)
class FleetSettings:
    """Like devices, and any traffic that they play.

    A fleet from a table has a `name`, and an `order` among the tables, from 0.
    """

    config: DeviceConfig
    traffic: Traffic | None = None
    name: str | None = None
    order: int = 0


@dataclass(frozen=True)
class ExperimentFleet(FleetSettings):
    """A fleet of an experiment, which always has traffic. `uplink` is its own model, if any."""

    traffic: Traffic
    uplink: str | None = None
    containers: int = 1

    def divided(self, parts: int) -> list[Self]:
        """The same devices and load, for that many agents."""
        if parts == 1:
            return [self]
        return [replace(self, traffic=part) for part in divide(self.traffic, parts)]


def log_readings(
    given: Given, fleets: Sequence[FleetSettings], *, with_warnings: bool = True
) -> None:
    """Say what was made of each fleet's traffic file."""
    for fleet in fleets:
        own = given if fleet.name is None else given.for_fleet(fleet.name)
        log_reading(own, fleet.traffic, with_warnings=with_warnings)


def uplinks_of(fleets: Sequence[ExperimentFleet]) -> list[FleetUplink]:
    """What a station has to know of these fleets."""
    return [
        FleetUplink(fleet.name, fleet.uplink, devices_of(fleet.traffic))
        for fleet in fleets
        if fleet.name and fleet.uplink
    ]


def named_fleets(given: Given, read: ReadReplay = read_replay) -> list[ExperimentFleet]:
    """The fleets of `given.fleets`, in their order. Raises InputError.

    A fleet with an `id` or a traffic file has its identifiers from that. The others take
    consecutive ones in their order, and step over those.
    """
    for name in ("id", "stdin"):
        if given.origin(name) and given[name] is not False:
            raise InputError("doesn't apply to a scenario with fleets", option=name)
    options = [given.for_fleet(name) for name in given.fleets]
    taken = _TakenIdentifiers()
    fleets = {}
    for order, own in sorted(enumerate(options), key=lambda pair: not _has_identifiers(pair[1])):
        with own.labelling_errors():
            fleets[order] = _fleet(own, order, taken, read)
    return [fleets[order] for order in sorted(fleets)]


def container_shares(fleets: Sequence[ExperimentFleet]) -> list[Sequence[ExperimentFleet]]:
    """What each container runs: a part of one fleet, or all fleets if they share a cell's air."""
    if fleets[0].config.radio:
        return [fleets]
    return [[part] for fleet in fleets for part in fleet.divided(fleet.containers)]


def fleets_of_agent(given: Given) -> Sequence[ExperimentFleet]:
    """What --fleet and --container choose of the scenario's fleets. Raises InputError."""
    for name in filter(given.is_explicit, _IDENTIFYING):
        raise InputError(
            "the station and every agent work out the fleets' identifiers from this, so put it in "
            f"the scenario, or give them all {variable_name(name)}",
            option=name,
        )
    check_live(given)
    fleets: Sequence[ExperimentFleet] = named_fleets(given)
    chosen, container = given["fleet"], given["container"]
    if chosen is not None:
        if chosen not in given.fleets:
            problem = f"there is no fleet {chosen!r}; the scenario has {', '.join(given.fleets)}"
            raise InputError(problem, option="fleet")
        fleets = [fleet for fleet in fleets if fleet.name == chosen]
        if given["radio"] and len(given.fleets) > 1:
            _logger.warning(
                "%s, so %s won't collide with other fleets; without --fleet, one process runs all",
                ONE_AIR,
                chosen,
            )
    if container is not None:
        shares = container_shares(fleets)
        if container > len(shares):
            whose = "the scenario" if chosen is None else f"the fleet {chosen}"
            problem = f"there is no container {container}, since {whose} has {len(shares)}"
            raise InputError(
                problem + (f": {ONE_AIR}" if given["radio"] else ""), option="container"
            )
        fleets = shares[container - 1]
    check_state(given, fleets)
    return fleets


def check_live(given: Given) -> None:
    """Refuse what only the simulator can do."""
    if given["decoded_gain_db"]:
        raise InputError(
            "a live device can't know that it was decoded; use simulate or plan",
            option="decoded_gain_db",
        )
    if given["downlink_rate"]:
        raise InputError(
            "only simulate and sweep make up downlink messages; give a real station its own with "
            "`commonack send`",
            option="downlink_rate",
        )


def check_state(given: Given, fleets: Sequence[FleetSettings]) -> None:
    """Refuse a state file for a process that runs several fleets."""
    if given["state"] and len(fleets) > 1:
        problem = f"it keeps one fleet's messages, but this process would run {len(fleets)} fleets"
        raise InputError(problem, option="state")


def _has_identifiers(given: Given) -> bool:
    with given.labelling_errors():
        return given["id"] is not None or message_source(given) == "traffic"


def _fleet(
    given: Given, order: int, taken: "_TakenIdentifiers", read: ReadReplay
) -> ExperimentFleet:
    assert given.fleet is not None
    devices = device_range(given, given["id"], at_random=False)
    traffic: Traffic
    if message_source(given) == "traffic":
        traffic = file_traffic(given, None if given["id"] is None else devices, read)
    else:
        traffic = random_traffic(given, devices if given["id"] is not None else taken.next(devices))
    identifiers = devices_of(traffic)
    if _has_identifiers(given) and (clash := taken.claim(given.fleet, identifiers)):
        raise InputError(clash, option="traffic" if given["id"] is None else "id")
    check_integer("containers", given["containers"], 1, min(len(identifiers), 999))

    uplink = given["uplink"] if given.origin("uplink") == Origin.FLEET else None
    if uplink and open_channel("uplink", uplink, given["airtime"]).contention:
        raise InputError(
            "all fleets collide in the same slots, so set this at the top level; a fleet's own "
            "uplink then loses more on top of that",
            option="uplink",
        )
    config = device_config(given)
    return ExperimentFleet(config, traffic, given.fleet, order, uplink, given["containers"])


class _TakenIdentifiers:
    """The identifiers that fleets have taken. Every `claim` comes before the first `next`."""

    def __init__(self) -> None:
        self._taken: dict[str, Sequence[int]] = {}
        # Where the last block ended, by the lowest identifier of its size.
        self._ends: dict[int, int] = {}

    def next(self, lowest: range) -> range:
        """Take the next free block that is as long as `lowest`, and starts no lower."""
        start = self._ends.get(lowest.start, lowest.start)
        while True:
            block = range(start, start + len(lowest))
            used = [one for ids in self._taken.values() if (one := _last_within(ids, block))]
            if not used:
                self._ends[lowest.start] = block.stop
                return block
            start = max(used) + 1

    def claim(self, fleet: str, identifiers: Sequence[int]) -> str | None:
        """Take the identifiers, or say why they can't be had."""
        for other, theirs in self._taken.items():
            span = range(identifiers[0], identifiers[-1] + 1)
            if _last_within(theirs, span) is not None and (both := {*theirs} & {*identifiers}):
                return f"the fleet {other} has the device 0x{format_device(min(both))} too"
        self._taken[fleet] = identifiers
        return None


def _last_within(identifiers: Sequence[int], span: range) -> int | None:
    """The highest of some sorted identifiers that is in the span."""
    below = bisect_left(identifiers, span.stop)
    return identifiers[below - 1] if below and identifiers[below - 1] >= span.start else None
