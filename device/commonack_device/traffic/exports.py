"""Reading a traffic file of JSON events (docs/files.md, "Exports")."""

from collections.abc import Iterator, Sequence
from itertools import islice

from commonack.errors import InputError
from commonack.files.tables.columns import (
    Chosen,
    MissingColumnsError,
    Need,
    describe_missing,
    find_columns,
    note_aliases,
)
from commonack.files.tables.table import Cell, Table
from commonack_device.traffic import json_events
from commonack_device.traffic.export_formats import FORMATS, UPLINK, Event, Format
from commonack_device.traffic.json_events import WRAPPERS, paths_in, value_at

_MAX_WRAPPING = 4
# The first events, which show the file's format.
_SAMPLE = 1000
# The most kinds of skipped events that are counted apart, since a file chooses their names.
_MAX_KINDS = 12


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


def _format_of(event: Event) -> Format | None:
    return next((format for format in FORMATS if format.recognises(event)), None)


def _are_all_chosen(sample: Sequence[Event], needs: Sequence[Need], chosen: Chosen) -> bool:
    """Whether --columns leaves nothing to a known format, and the format finds no uplink either."""
    is_complete = all(chosen.keys() & need.roles for need in needs if need.required)
    kinds = (format.kind_of(event) for event in sample if (format := _format_of(event)))
    return is_complete and UPLINK not in kinds


def _with_chosen(format: Format, needs: Sequence[Need], chosen: Chosen) -> Format:
    """The format, with the user's paths in place of its own for the same needs."""
    replaced = {role for need in needs if chosen.keys() & need.roles for role in need.roles}
    paths = {role: paths for role, paths in format.paths.items() if role not in replaced}
    return format._replace(paths=paths | {role: [path] for role, path in chosen.items()})


def _paths(sample: Sequence[Event]) -> list[str]:
    return list(dict.fromkeys(path for event in sample for path in paths_in(event)))[:1000]


def _format_by_names(
    table: Table, sample: Sequence[Event], needs: Sequence[Need], chosen: Chosen
) -> Format:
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

    return Format("JSON", lambda event: True, kind_of, {r: [path] for r, path in found.items()})


def _fill(table: Table, events: Iterator[tuple[int, Event]], formats: Sequence[Format]) -> None:
    """Give the table its rows, and count the other events. The first uplink sets the format."""
    own: Format | None = None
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
                seen.update([identity] if identity else ())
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
    table.columns = {role: list(map(Cell, lines, texts)) for role, texts in columns.items()}
