"""From the options to the devices' identifiers and their traffic."""

import logging
import secrets
from collections.abc import Callable

from commonack.errors import InputError, check_integer
from commonack.ids import MAX_DEVICE
from commonack.options.given import Given, Origin
from commonack_device.traffic.sources import (
    MAX_DEVICES,
    Periodic,
    Poisson,
    RandomTraffic,
    Replay,
    TopUp,
    Traffic,
)

ReadReplay = Callable[[str, str | None, bool, int], Replay]

# The options that choose each source of messages. The first source is the default.
_SOURCES = {
    "poisson": ("arrivals", "senders", "period", "rounds", "payload_bytes"),
    "traffic": ("traffic",),
    "stdin": ("stdin",),
}

_logger = logging.getLogger("commonack")


def message_source(given: Given) -> str:
    """Where messages come from: the key of `_SOURCES` whose options have the highest precedence."""
    source_of = {name: source for source, names in _SOURCES.items() for name in names}
    stated = [name for name in source_of if given.origin(name) and given.get(name) is not False]
    highest = max(map(given.origin, stated), default=Origin.DEFAULT)
    deciding = [name for name in stated if given.origin(name) == highest]
    sources = [name for name in deciding if source_of[name] != "poisson"]
    if len(sources) > 1:
        raise _conflict(given, sources[0], sources[1])
    # At equal precedence, --traffic and --stdin beat Poisson settings. That is a conflict only
    # between flags, since variables and scenarios may hold Poisson settings that go unused.
    if sources == ["traffic"] and "payload_bytes" in deciding:
        # A file without payloads takes their size from it.
        deciding.remove("payload_bytes")
    if sources and given.is_explicit(sources[0]) and deciding != sources:
        raise _conflict(given, sources[0], deciding[0])
    source = source_of[sources[0]] if sources else "poisson"
    for name in ("columns", "keep_repeats", "speed"):
        if source != "traffic" and given.is_explicit(name):
            raise InputError("applies only to --traffic", option=name)
    return source


def states_traffic(given: Given) -> bool:
    """Whether any option says what messages to send."""
    return any(given.origin(name) for names in _SOURCES.values() for name in names)


def _conflict(given: Given, one: str, other: str) -> InputError:
    return InputError(f"{given.label(one)} and {given.label(other)} can't be combined")


def device_range(given: Given, first: int | None, *, at_random: bool) -> range:
    """The identifiers for --devices, consecutive from `first`.

    If `first` is None, they start at the bottom of the --id-bits range, or `at_random` within it.
    """
    count = given["devices"]
    check_integer("devices", count, 1, MAX_DEVICES)
    if given["id_bits"] not in (32, 64):
        raise InputError(f"must be 32 or 64, not {given['id_bits']}", option="id_bits")
    if first is None:
        first, end = (1, 2**32) if given["id_bits"] == 32 else (2**32, 2**64)
        if at_random:
            # Start at a whole block of `count`, so that two replicas of the same size overlap only
            # if they draw the same block.
            first += count * secrets.randbelow((end - first) // count)
    check_integer("id", first, 0, MAX_DEVICE + 1 - count)
    return range(first, first + count)


def random_traffic(
    given: Given,
    devices: range,
    default_senders: Callable[[RandomTraffic], float] | None = None,
) -> Poisson | TopUp | Periodic:
    """Random traffic, at the load of whichever of its three options has the highest precedence.

    If none is set, `default_senders`, if given, works out the value of --senders.
    """
    shared = {"first_device": devices.start, "devices": len(devices)}
    shared |= {name: given[name] for name in ("rounds", "payload_bytes")}
    stated = [name for name in ("arrivals", "senders", "period") if given[name] is not None]
    stated.sort(key=given.origin, reverse=True)
    if len(stated) > 1 and given.origin(stated[0]) == given.origin(stated[1]):
        raise _conflict(given, *stated[:2])
    match stated:
        case ["arrivals", *_]:
            return Poisson(arrivals=given["arrivals"], **shared)
        case ["senders", *_]:
            return TopUp(senders=given["senders"], **shared)
        case ["period", *_]:
            return Periodic(seconds=given["period"], **shared)
    if default_senders:
        return TopUp(senders=default_senders(RandomTraffic(**shared)), **shared)
    return Poisson(arrivals=min(len(devices) / 10, 50), **shared)


def read_replay(path: str, columns: str | None, keep_repeats: bool, payload_bytes: int) -> Replay:
    """A traffic file's messages, at their true speed."""
    # Imported here, since an agent with other traffic has no memory to spare for the readers.
    from commonack_device.traffic.traffic_file import read_traffic

    arrivals, read = read_traffic(path, columns, keep_repeats, payload_bytes)
    return Replay(arrivals, read=read)


def file_traffic(given: Given, only: range | None = None, read: ReadReplay = read_replay) -> Replay:
    """The traffic file's messages, or `only` those of some devices."""
    path = given["traffic"]
    if only is None and given.is_explicit("devices"):
        problem = f"names its own devices, so {given.label('devices')} doesn't apply"
        raise InputError(f"{given.label('traffic')} {problem}")
    whole = read(path, given["columns"], given["keep_repeats"], given["payload_bytes"])
    has_payloads = whole.read and any(role.startswith("payload") for role in whole.read.columns)
    if has_payloads and given.is_explicit("traffic") and given.is_explicit("payload_bytes"):
        raise _conflict(given, "traffic", "payload_bytes")
    schedule = [row for row in whole.schedule if only is None or row.device in only]
    if only is not None and not schedule:
        last = f" to {only[-1]}" if len(only) > 1 else ""
        raise InputError(f"{path} has no message from device {only[0]}{last}")
    replay = Replay(schedule, given["speed"], whole.read)
    hours = schedule[-1].time / replay.speed / 3600
    if hours > 1:
        _logger.info("%s spans %s hours at this --speed", path, f"{hours:,.1f}")
    return replay


def log_reading(given: Given, traffic: Traffic | None, *, with_warnings: bool = True) -> None:
    """Say what was made of a traffic file. Leave out the warnings if a summary will show them."""
    if isinstance(traffic, Replay) and traffic.read:
        _logger.info("%s: read %s", given["traffic"], traffic.read)
        if with_warnings:
            for warning in traffic.read.warnings:
                _logger.warning("%s", warning)
