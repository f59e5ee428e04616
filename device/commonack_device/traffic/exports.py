"""Reading a traffic file of JSON events (docs/traffic.md, "Exports")."""

import base64
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import Any, NamedTuple

from commonack.errors import InputError
from commonack.files.columns import (
    NO_COLUMN,
    Chosen,
    Need,
    Sample,
    choose_columns,
    describe_missing,
)
from commonack.files.device_column import DEVICE
from commonack.files.table import SAMPLE_ROWS, Table, count_lines
from commonack_device.traffic import json_events
from commonack_device.traffic.json_events import as_text, paths_in, value_at

Event = dict[str, Any]
UPLINK = "uplink"
# The most wrappers, one inside another, that are taken off an event.
_MAX_WRAPPING = 4
# A date from a clock that was never set, as a gateway without GPS may have.
_UNSET_CLOCK = re.compile(r"(19[78]0|0001)-")
# Each gateway that heard an uplink has its own entry, which may lack a time.
_GATEWAYS = range(8)
# The most paths of an object that are examined to tell an event from a wrapper.
_MOST_PATHS = 100
# The most kinds of skipped events that are counted apart, since a file chooses their names.
_MAX_KINDS = 12


class ExportFormat(NamedTuple):
    """Where one network server's events keep an uplink's time, device and payload.

    Protocol buffers leave out a field that has its default, so an uplink may have no payload.

    Attributes:
        kind_of: gives UPLINK, or the kind of an event that is to be skipped.
        paths: for each role, the dotted paths at which to look for it, in turn.
    """

    name: str
    recognises: Callable[[Event], bool]
    kind_of: Callable[[Event], str]
    paths: Mapping[str, Sequence[str]]

    def find(self, event: Event, role: str) -> tuple[str, Any]:
        """The first of a role's paths that has a value, and that value, or else ""."""
        unset = self.paths[role][0], ""
        for path in self.paths[role]:
            if (value := value_at(event, path)) is not None:
                if role != "time" or not _UNSET_CLOCK.match(as_text(value)):
                    return path, value
                unset = path, value
        return unset

    def text_of(self, event: Event, role: str) -> str:
        """The value for a role, as a table's cell."""
        value = as_text(self.find(event, role)[1])
        # Under its protobuf marshaler, ChirpStack 3 writes an EUI in base64.
        if role == "device_hex" and len(value) == 12 and value.endswith("="):
            with suppress(ValueError):
                return base64.b64decode(value, validate=True).hex()
        return value


def _by_keys(**kinds: str) -> Callable[[Event], str]:
    """Tells events apart by their keys. Each of `kinds` lists those that give it away."""
    keys = {kind: set(text.split()) for kind, text in kinds.items()}
    return lambda event: next((kind for kind in keys if keys[kind] & event.keys()), "other")


def _things_stack_kind(event: Event) -> str:
    if "uplink_message" in event:
        return UPLINK
    return next((key for key in event if key.startswith(("join", "down", "loc", "up"))), "other")


def _things_stack(prefix: str) -> dict[str, list[str]]:
    paths = {
        "time": ["received_at", "uplink_message.received_at"],
        # A device that was activated by personalisation may have no EUI.
        "device_hex": ["end_device_ids.dev_eui", "end_device_ids.device_id"],
        "payload_base64": ["uplink_message.frm_payload"],
        "frame_counter": ["uplink_message.f_cnt"],
    }
    return {role: [prefix + path for path in some] for role, some in paths.items()}


def _console_kind(event: Event) -> str:
    # One uplink makes several events, of which the application server's is the one with plain text.
    is_uplink = event["name"] == "as.up.data.forward" and value_at(event, "data.uplink_message")
    return UPLINK if is_uplink else as_text(event["name"])


def _helium_api_kind(event: Event) -> str:
    kind = as_text(event["sub_category"])
    return UPLINK if kind in ("uplink_confirmed", "uplink_unconfirmed") else kind


FORMATS = [
    ExportFormat(
        "ChirpStack 4",
        lambda event: "deviceInfo" in event or "device_info" in event,
        _by_keys(
            uplink="fCnt fPort data rxInfo f_cnt f_port rx_info",
            join="devAddr dev_addr",
            txack="downlinkId downlink_id",
            ack="queueItemId queue_item_id",
            log="level code",
            status="margin batteryLevel battery_level",
            location="location",
        ),
        {
            "time": ["time", "rxInfo.0.nsTime", "rx_info.0.ns_time"],
            "device_hex": ["deviceInfo.devEui", "device_info.dev_eui"],
            "payload_base64": ["data"],
            "frame_counter": ["fCnt", "f_cnt"],
        },
    ),
    ExportFormat(
        "ChirpStack 3",
        lambda event: "devEUI" in event and not {"applicationID", "fPort"}.isdisjoint(event),
        _by_keys(uplink="fPort data", error="error", ack="acknowledged", status="margin"),
        {
            "time": ["publishedAt", *(f"rxInfo.{n}.time" for n in _GATEWAYS), "time"],
            "device_hex": ["devEUI"],
            "payload_base64": ["data"],
            "frame_counter": ["fCnt"],
        },
    ),
    ExportFormat(
        "The Things Stack",
        lambda event: "end_device_ids" in event,
        _things_stack_kind,
        _things_stack(""),
    ),
    ExportFormat(
        "The Things Stack",
        lambda event: "name" in event and "identifiers" in event,
        _console_kind,
        _things_stack("data."),
    ),
    ExportFormat(
        "Helium",
        lambda event: "dev_eui" in event and "reported_at" in event,
        lambda event: as_text(event.get("type") or UPLINK),
        {
            "time": ["reported_at"],
            "device_hex": ["dev_eui"],
            "payload_base64": ["payload"],
            "payload_size": ["payload_size"],
            "frame_counter": ["fcnt"],
        },
    ),
    ExportFormat(
        "Helium",
        lambda event: "sub_category" in event and "reported_at" in event,
        _helium_api_kind,
        {
            "time": ["reported_at"],
            "device_hex": ["device_id"],
            "payload_base64": ["data.payload"],
            "payload_size": ["data.payload_size"],
            "frame_counter": ["frame_up", "data.fcnt"],
        },
    ),
    ExportFormat(
        "commonack's --output",
        lambda event: {"device", "boot", "seq", "time", "data"} <= event.keys(),
        lambda event: UPLINK,
        {"time": ["time"], "device_hex": ["device"], "payload_base64": ["data"]},
    ),
]


def read_events(
    path: object, text: str, needs: Sequence[Need], chosen: Chosen
) -> tuple[Table, Sample]:
    """A row for each uplink among the file's events, and the sample that chose its columns.

    A known export needs no sample. Raises InputError.
    """
    table = Table(path, format="JSON", stated=set(chosen.names))
    table.allow_unreadable(count_lines(text) + 1)
    unwrapper = _Unwrapper(path, needs, chosen)
    events = (
        (line, event)
        for line, value in json_events.read_objects(path, text, table.reject)
        for event in unwrapper.events_in(value)
    )
    head = list(islice(events, SAMPLE_ROWS))
    first = [event for _, event in head]
    if not first:
        table.allow_unreadable(0)
        raise InputError(f"{path} holds no events")
    sample: Sample = {}
    if any(map(_format_of, first)) and not _are_all_chosen(first, needs, chosen):
        formats = [_with_chosen(format, needs, chosen) for format in FORMATS]
    else:
        sample = _sample_of(first, chosen)
        formats = [_format_by_names(table, sample, needs, chosen)]
    _fill(table, chain(head, events), formats)
    table.allow_unreadable(len(table.lines) + table.skipped["unreadable"])
    if not table.lines:
        kinds = ", ".join(f"{count} {kind}" for kind, count in table.skipped.most_common())
        raise InputError(f"{path} has no uplinks among its events: {kinds}")
    for need in needs:
        for role, name in chosen.of(need).items():
            if (name != NO_COLUMN or need.required) and not any(table.values.get(role, ())):
                missing = describe_missing(_paths(first), [need], Chosen({role: name}))
                raise InputError(f"{path} has no uplink with a value for {missing}")
    return table, sample


class _Unwrapper:
    """Finds the events inside an API's page, a webhook's record or the like."""

    def __init__(self, path: object, needs: Sequence[Need], chosen: Chosen) -> None:
        self._path, self._needs = path, needs
        self._chosen = [name for name in chosen.names.values() if name != NO_COLUMN]
        # The keys of the objects that proved to be events. Most files have only a few such sets.
        self._bare: set[tuple[str, ...]] = set()

    def events_in(self, value: Event, depth: int = _MAX_WRAPPING) -> list[Event]:
        """The events under whichever key has the best, or the value itself if it is as good."""
        if not depth or _format_of(value) or tuple(value) in self._bare:
            return [value]
        if self._chosen and all(value_at(value, path) is not None for path in self._chosen):
            return [value]
        held = {}
        for key, inner in value.items():
            if isinstance(inner, str) and inner.startswith("{"):
                inner = json_events.parse_object(inner)
            members = inner if isinstance(inner, list) else [inner]
            if all(isinstance(member, dict) for member in members):
                held[key] = [event for one in members for event in self.events_in(one, depth - 1)]
        if len(value) == len(held) == 1:
            return held.popitem()[1]
        ranks = {key: max(map(self._rank, own[:20])) for key, own in held.items() if own}
        best = [key for key, rank in ranks.items() if rank == max(ranks.values())]
        own_rank = self._rank(value)
        # Dotted paths reach all of one inner object, so it must be better for another reason.
        is_reached = best and isinstance(value[best[0]], dict) and len(held[best[0]]) == 1
        compared = 3 if is_reached else 4
        if not best or ranks[best[0]][:compared] <= own_rank[:compared]:
            if len(ranks) < len(held):
                # An empty list, with nothing of an event beside it, is a page with no events.
                return [value] if any(own_rank) else []
            if len(self._bare) < SAMPLE_ROWS:
                self._bare.add(tuple(value))
            return [value]
        if len(best) > 1:
            keys = " and ".join(repr(key[:60]) for key in best[:2])
            raise InputError(f"{self._path} has events under both {keys}; keep only one")
        # A wrapper may name the device of all its events. Its own time or size is not theirs.
        shared = {
            path: value_at(value, path)
            for path in paths_in({key: value[key] for key in value if key != best[0]})[:_MOST_PATHS]
            if DEVICE.knows(path) or not any(need.knows(path) for need in self._needs)
        }
        return [event if _format_of(event) else shared | event for event in held[best[0]]]

    def _rank(self, event: Event) -> tuple[bool, int, int, int]:
        """How like an uplink an object is, by its format, or the needs that its keys name.

        A time counts most, and then a device. A page may have a size too.
        """

        def named(names: Sequence[str]) -> int:
            return sum(
                3 if need.required else 2 if need is DEVICE else 1
                for need in self._needs
                if any(map(need.knows, names))
            )

        chosen = sum(value_at(event, path) is not None for path in self._chosen)
        paths = paths_in(event)[:_MOST_PATHS]
        top = [path for path in paths if path in event]
        return bool(_format_of(event)), chosen, named(paths), named(top)


def _format_of(event: Event) -> ExportFormat | None:
    return next((format for format in FORMATS if format.recognises(event)), None)


def _are_all_chosen(sample: Sequence[Event], needs: Sequence[Need], chosen: Chosen) -> bool:
    """Whether --columns leaves nothing to a known format, and the format finds no uplink either."""
    is_complete = all(chosen.of(need) for need in needs if need.required or need is DEVICE)
    kinds = (format.kind_of(event) for event in sample if (format := _format_of(event)))
    return is_complete and UPLINK not in kinds


def _with_chosen(format: ExportFormat, needs: Sequence[Need], chosen: Chosen) -> ExportFormat:
    """The format, with the user's paths in place of its own for the same needs."""
    replaced = {role for need in needs if chosen.of(need) for role in need.roles}
    paths = {role: paths for role, paths in format.paths.items() if role not in replaced}
    named = {role: [path] for role, path in chosen.names.items() if path != NO_COLUMN}
    return format._replace(paths=paths | named)


def _paths(sample: Sequence[Event]) -> list[str]:
    return list(dict.fromkeys(path for event in sample for path in paths_in(event)))[:1000]


def _sample_of(events: Sequence[Event], chosen: Chosen) -> Sample:
    """The events as a table, with a column for each dotted path."""
    paths = [*_paths(events), *chosen.names.values()]
    columns = {path: [value_at(event, path) for event in events] for path in paths}
    return {
        path: ["" if value is None else as_text(value) for value in values]
        for path, values in columns.items()
        if any(value is not None for value in values)
    }


def _format_by_names(
    table: Table, sample: Sample, needs: Sequence[Need], chosen: Chosen
) -> ExportFormat:
    """A format for events of no known server, whose keys are taken like a CSV file's columns."""
    lack = "is no export that commonack knows, and its events lack"
    found = choose_columns(table.path, sample, needs, chosen, lack)
    table.name_columns(found, chosen)
    payloads = [path for role, path in found.items() if role.startswith("payload")]

    def kind_of(event: Event) -> str:
        has_payload = any(value_at(event, path) is not None for path in payloads)
        return UPLINK if has_payload or not payloads else "without a payload"

    return ExportFormat(
        "JSON", lambda event: True, kind_of, {r: [path] for r, path in found.items()}
    )


def _fill(
    table: Table, events: Iterator[tuple[int, Event]], formats: Sequence[ExportFormat]
) -> None:
    """Give the table its rows, and count the other events. The first uplink sets the format."""
    own: ExportFormat | None = None
    numbers: list[int] = []
    for number, (line, event) in enumerate(events, 1):
        format = next((format for format in formats if format.recognises(event)), None)
        kind = format.kind_of(event) if format else "of no known format"
        if not format or kind != UPLINK:
            is_named = kind in table.skipped or len(table.skipped) < _MAX_KINDS
            table.skipped[kind[:60] if is_named else "other"] += 1
            continue
        if own is None:
            own, table.format = format, format.name
            table.values = {role: [] for role in format.paths}
            table.names = {role: format.find(event, role)[0] for role in format.paths}
        if format.paths.keys() != own.paths.keys():
            raise table.error(line, f"{format.name} follows {own.name}; split the file")
        table.lines.append(line)
        numbers.append(number)
        for role, column in table.values.items():
            column.append(format.text_of(event, role))
    if table.format != "JSON" and any(counters := table.values.get("frame_counter", ())):
        # Protocol buffers leave out a counter of 0.
        table.values["frame_counter"] = [text or "0" for text in counters]
    if len(set(table.lines)) < len(table.lines):
        table.lines, table.counts_in = numbers, "event"
