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
from commonack_device.traffic.wrappers import Event, Unwrapper

UPLINK = "uplink"
# A date from a clock that was never set, as a gateway without GPS may have.
_UNSET_CLOCK = re.compile(r"(19[78]0|0001)-")
# Each gateway that heard an uplink has its own entry, which may lack a time.
_GATEWAYS = range(8)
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
    unwrapper = Unwrapper(path, needs, chosen, _format_of)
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
