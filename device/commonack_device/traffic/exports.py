"""Reading a traffic file of JSON events (docs/traffic.md, "Exports")."""

import base64
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

from commonack.errors import InputError
from commonack.files.table import (
    Chosen,
    MissingColumnsError,
    Need,
    Table,
    TableCell,
    describe_missing,
    find_columns,
    note_aliases,
)
from commonack_device.traffic import json_events
from commonack_device.traffic.json_events import WRAPPERS, as_text, paths_in, value_at

Event = dict[str, Any]
UPLINK = "uplink"
# The most wrappers, one inside another, that are taken off an event.
_MAX_WRAPPING = 4
# The first events, which show the file's format.
_SAMPLE = 1000
# The most kinds of skipped events that are counted apart, since a file chooses their names.
_MAX_KINDS = 12


class ExportFormat(NamedTuple):
    """Where one network server's events keep an uplink's time, device and payload.

    Protocol buffers leave out a field that has its default, so an uplink may have no payload.

    Attributes:
        kind_of: gives UPLINK, or the kind of an event that is to be skipped.
        paths: for each role, the dotted paths at which to look for it, in turn.
        counter: the path of the frame counter. Uplinks that are equal in it and in all their roles
            are one, as when two pages of an API overlap.
        packet: the path of a value that the reports of one uplink share, if there is a report for
            each gateway that heard it.
    """

    name: str
    recognises: Callable[[Event], bool]
    kind_of: Callable[[Event], str]
    paths: Mapping[str, Sequence[str]]
    counter: str | None = None
    packet: str | None = None

    def text_of(self, event: Event, role: str) -> str:
        """The value for a role, as a table's cell."""
        values = (value_at(event, path) for path in self.paths[role])
        value = as_text(next((value for value in values if value is not None), ""))
        # Under its protobuf marshaler, ChirpStack 3 writes an EUI in base64.
        if role == "device_hex" and len(value) == 12 and value.endswith("="):
            with suppress(ValueError):
                return base64.b64decode(value, validate=True).hex()
        return value

    def identity_of(self, event: Event, row: Mapping[str, str]) -> tuple[str, ...]:
        """What is equal in two reports of one uplink, or () if the format can't tell."""
        if self.counter is None:
            return ()
        packet = value_at(event, self.packet) if self.packet else None
        values = (text for role, text in row.items() if not (packet and role.startswith("time")))
        return (as_text(value_at(event, self.counter)), as_text(packet), *values)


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
            "time": ["time", "rxInfo.0.nsTime"],
            "device_hex": ["deviceInfo.devEui", "device_info.dev_eui"],
            "payload_base64": ["data"],
        },
        counter="fCnt",
    ),
    ExportFormat(
        "ChirpStack 3",
        lambda event: "devEUI" in event and not {"applicationID", "fPort"}.isdisjoint(event),
        _by_keys(uplink="fPort data", error="error", ack="acknowledged", status="margin"),
        {
            "time": ["publishedAt", "rxInfo.0.time", "time"],
            "device_hex": ["devEUI"],
            "payload_base64": ["data"],
        },
        counter="fCnt",
    ),
    ExportFormat(
        "The Things Stack",
        lambda event: "end_device_ids" in event,
        _things_stack_kind,
        _things_stack(""),
        counter="uplink_message.f_cnt",
    ),
    ExportFormat(
        "The Things Stack",
        lambda event: "name" in event and "identifiers" in event,
        _console_kind,
        _things_stack("data."),
        counter="data.uplink_message.f_cnt",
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
        },
        counter="fcnt",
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
        },
        counter="frame_up",
        packet="router_uuid",
    ),
    ExportFormat(
        "commonack's --output",
        lambda event: {"device", "boot", "seq", "time", "data"} <= event.keys(),
        lambda event: UPLINK,
        {"time": ["time"], "device_hex": ["device"], "payload_base64": ["data"]},
    ),
]


def read_events(path: object, text: str, needs: Sequence[Need], chosen: Chosen) -> Table:
    """A row for each uplink among the file's events. Raises InputError."""
    table = Table(path, {}, "JSON")
    sample = [event for _, event in islice(_events(path, text, chosen), _SAMPLE)]
    if not sample:
        raise InputError(f"{path} holds no events")
    if any(map(_format_of, sample)) and not _are_all_chosen(sample, needs, chosen):
        formats = [_with_chosen(format, needs, chosen) for format in FORMATS]
    else:
        formats = [_format_by_names(table, sample, needs, chosen)]
    _fill(table, _events(path, text, chosen), formats)
    if not table.columns:
        kinds = ", ".join(f"{count} {kind}" for kind, count in table.skipped.most_common())
        raise InputError(f"{path} has no uplinks among its events: {kinds}")
    for role, name in chosen.items():
        if not any(text for _, text in table.columns.get(role, ())):
            need = next(need for need in needs if role in need.roles)
            missing = describe_missing(_paths(sample), [need], {role: name})
            raise MissingColumnsError(f"{path} has no uplink with a value for {missing}")
    return table


def _events(path: object, text: str, chosen: Chosen) -> Iterator[tuple[int, Event]]:
    for line, value in json_events.read_objects(path, text):
        for event in _unwrap(value, chosen, _MAX_WRAPPING):
            yield line, event


def _unwrap(value: Event, chosen: Chosen, depth: int) -> list[Event]:
    """The events inside a wrapper, or the value itself if it is none."""
    if not depth or _format_of(value):
        return [value]
    if chosen and all(value_at(value, path) is not None for path in chosen.values()):
        return [value]
    plain = sum(not isinstance(inner, dict | list) for inner in value.values())
    for key in value if len(value) == 1 else (key for key in WRAPPERS if key in value):
        inner = value[key]
        if isinstance(inner, str) and inner.startswith("{"):
            inner = json_events.parse_object(inner)
        members = inner if isinstance(inner, list) else [inner]
        if all(isinstance(member, dict) for member in members):
            events = [event for member in members for event in _unwrap(member, chosen, depth - 1)]
            # An event of an unknown format may well have a `data` of its own, beside its time.
            is_bare = not plain or (isinstance(inner, list) and (len(inner) > 1 or plain < 2))
            if is_bare or any(map(_format_of, events)):
                return events
    return [value]


def _format_of(event: Event) -> ExportFormat | None:
    return next((format for format in FORMATS if format.recognises(event)), None)


def _are_all_chosen(sample: Sequence[Event], needs: Sequence[Need], chosen: Chosen) -> bool:
    """Whether --columns leaves nothing to a known format, and the format finds no uplink either."""
    is_complete = all(chosen.keys() & need.roles for need in needs if need.required)
    kinds = (format.kind_of(event) for event in sample if (format := _format_of(event)))
    return is_complete and UPLINK not in kinds


def _with_chosen(format: ExportFormat, needs: Sequence[Need], chosen: Chosen) -> ExportFormat:
    """The format, with the user's paths in place of its own for the same needs."""
    replaced = {role for need in needs if chosen.keys() & need.roles for role in need.roles}
    paths = {role: paths for role, paths in format.paths.items() if role not in replaced}
    return format._replace(paths=paths | {role: [path] for role, path in chosen.items()})


def _paths(sample: Sequence[Event]) -> list[str]:
    return list(dict.fromkeys(path for event in sample for path in paths_in(event)))[:1000]


def _format_by_names(
    table: Table, sample: Sequence[Event], needs: Sequence[Need], chosen: Chosen
) -> ExportFormat:
    """A format for events of no known server, whose keys are taken like a CSV file's columns."""
    names = _paths(sample)
    names += [path for path in chosen.values() if any(value_at(e, path) for e in sample)]
    found, unmet = find_columns(names, needs, chosen)
    if unmet:
        raise MissingColumnsError(
            f"{table.path} is no export that commonack knows, and its events lack "
            + describe_missing(names, unmet, chosen)
        )
    table.notes += note_aliases(found, chosen)
    payloads = [path for role, path in found.items() if role.startswith("payload")]

    def kind_of(event: Event) -> str:
        has_payload = any(value_at(event, path) is not None for path in payloads)
        return UPLINK if has_payload else "without a payload"

    return ExportFormat(
        "JSON", lambda event: True, kind_of, {r: [path] for r, path in found.items()}
    )


def _fill(
    table: Table, events: Iterator[tuple[int, Event]], formats: Sequence[ExportFormat]
) -> None:
    """Give the table its rows, and count the other events. The first uplink sets the format."""
    own: ExportFormat | None = None
    seen: set[tuple[str, ...]] = set()
    lines: list[int] = []
    numbers: list[int] = []
    columns: dict[str, list[str]] = {}
    for number, (line, event) in enumerate(events, 1):
        format = next((format for format in formats if format.recognises(event)), None)
        kind = format.kind_of(event) if format else "of no known format"
        if format and kind == UPLINK:
            own = own or format
            if format.paths.keys() != own.paths.keys():
                raise table.error(line, f"{format.name} follows {own.name}; split the file")
            row = {role: format.text_of(event, role) for role in format.paths}
            identity = format.identity_of(event, row)
            if identity not in seen:
                if identity:
                    seen.add(identity)
                lines.append(line)
                numbers.append(number)
                for role, text in row.items():
                    columns.setdefault(role, []).append(text)
                continue
            kind = "repeated"
        is_named = kind in table.skipped or len(table.skipped) < _MAX_KINDS
        table.skipped[kind[:60] if is_named else "other"] += 1
    if len(set(lines)) < len(lines):
        lines, table.counts_in = numbers, "event"
    table.format = own.name if own else table.format
    table.columns = {role: list(map(TableCell, lines, texts)) for role, texts in columns.items()}
