"""Reading a `--traffic` file (docs/traffic.md)."""

from os import PathLike

from commonack.errors import InputError, check_integer
from commonack.files.columns import (
    NO_COLUMN,
    Candidate,
    Chosen,
    Fit,
    Sample,
    mostly,
    nearest,
    parse_chosen,
)
from commonack.files.device_column import DEVICE, could_be_devices, read_devices
from commonack.files.header import find_header
from commonack.files.log import TrafficRead
from commonack.files.table import MAX_BYTES, Sheet, Table
from commonack.files.textfile import read_text
from commonack.wire.uplink import MAX_PAYLOAD
from commonack_device.traffic.exports import read_events
from commonack_device.traffic.json_events import looks_like_json
from commonack_device.traffic.payloads import PAYLOAD, read_payloads
from commonack_device.traffic.repeats import COUNTER, without_repeats
from commonack_device.traffic.sources import MAX_DEVICES, Arrival, RandomTraffic
from commonack_device.traffic.times import DATE, TIME, check_times, read_times, with_time_of_day

_NEEDS = (TIME, DATE, PAYLOAD, COUNTER, DEVICE)
# The columns of a serial log, which has no header: a time, a node's name, and the line it printed.
_SERIAL_LOG = {"time": "1", "device": "2", "payload": "3-"}
# A name that is this like `device` or `payload` is taken for a slip, and not passed over.
_MISSPELT = 0.8


def read_traffic(
    path: str | PathLike[str],
    columns: str | None = None,
    keep_repeats: bool = False,
    payload_bytes: int = RandomTraffic.payload_bytes,
) -> tuple[list[Arrival], TrafficRead]:
    """The file's messages in order of time, the first at 0, and an account of the reading.

    The arguments are the values of the options with the same names. Raises InputError.
    """
    chosen = parse_chosen(columns or "", _NEEDS, "--columns ")
    table = _read_table(path, chosen)
    if not table.lines:
        raise InputError(f"{path} has a header but no messages")
    # Each step may drop unreadable rows, so its result stays in the table until the last is done.
    table.values["seconds"], unit = read_times(table)
    table.values["identifiers"] = _devices(table)
    table.values["bytes"] = _payloads(table, chosen, payload_bytes)
    times, devices, payloads = (table.values[key] for key in ("seconds", "identifiers", "bytes"))
    if (count := len(set(devices))) > MAX_DEVICES:
        raise InputError(f"{path} has more than the limit of {MAX_DEVICES:,} devices; split it")
    check_times(table, times)
    counters = table.values.get("frame_counter")
    # Free the texts, which take more memory than the messages will.
    table.values.clear()
    order, first = sorted(range(len(times)), key=times.__getitem__), min(times)
    arrivals = [Arrival(times[row] - first, devices[row], payloads[row]) for row in order]
    if counters:
        new = without_repeats(arrivals, [counters[row] for row in order])
        if (repeats := len(arrivals) - len(new)) and keep_repeats:
            table.notes.append(f"repeats that are kept as messages: {repeats:,}")
        elif repeats:
            arrivals, table.skipped["repeated"] = new, table.skipped["repeated"] + repeats
    return arrivals, TrafficRead(
        format=table.format,
        messages=len(arrivals),
        devices=count,
        skipped=dict(table.skipped.most_common()),
        notes=table.notes,
        warnings=table.warnings,
        columns=table.names,
        time_unit=unit,
        span_s=arrivals[-1].time,
    )


def _read_table(path: str | PathLike[str], chosen: Chosen) -> Table:
    text = read_text(path, MAX_BYTES)
    # A CSV file may have a line of JSON as its title.
    if looks_like_json(text) and find_header(text, _NEEDS, chosen).named < 2:
        table, sample = read_events(path, text, _NEEDS, chosen)
    else:
        table, sample = _read_rows(path, text, chosen)
    _check_absent(table, sample, chosen)
    return table


def _read_rows(path: object, text: str, chosen: Chosen) -> tuple[Table, Sample]:
    serial_log = None if chosen.names else _as_serial_log(path, text, chosen)
    sheet = serial_log or Sheet(path, text, _NEEDS, chosen)
    found = sheet.choose()
    if not sheet.header.names:
        found = with_time_of_day(sheet.sample, found)
    table = sheet.read(found, is_log=True)
    if serial_log:
        table.notes.append("there is no header, so lines are read as time;device;payload")
    return table, sheet.sample


def _as_serial_log(path: object, text: str, chosen: Chosen) -> Sheet | None:
    header = find_header(text, _NEEDS)
    if header.names or header.delimiter != ";" or header.width != 3:
        return None
    sheet = Sheet(path, text, _NEEDS, chosen._replace(names=_SERIAL_LOG))
    nodes = sheet.sample.get("2", ())
    has_names = mostly(lambda text: text[0].isalpha() and " " not in text, nodes)
    return (
        sheet if has_names and TIME.fit(sheet.sample, Candidate("1", "time")) == Fit.PLAIN else None
    )


def _check_absent(table: Table, sample: Sample, chosen: Chosen) -> None:
    """A file may lack a device or a payload. Refuse it if a column could be that after all."""
    unused = [name for name in sample if name not in table.names.values()]
    for need in (DEVICE, PAYLOAD):
        if table.role_among(need.roles) or chosen.of(need):
            continue
        role = need.roles[0]
        slip = nearest(unused, [role], _MISSPELT)
        likely = [Candidate(slip, role)] if slip else []
        if need is DEVICE and not likely:
            likely = could_be_devices(sample, table.names.values())
        if likely:
            raise InputError(
                f"{table.path} has no column that is known as the {role}; name it, as in "
                f"{chosen.advise(likely)}, or say {chosen.advise([Candidate(NO_COLUMN, role)])}"
            )


def _devices(table: Table) -> list[int]:
    if table.role_among(DEVICE.roles):
        return read_devices(table)
    table.notes.append("no column is the device, so all messages are from device 1")
    if len(set(table.values["seconds"])) < len(table.lines) and "frame_counter" not in table.values:
        table.warnings.append("some rows share a time; if they are of several devices, name them")
    return [1] * len(table.lines)


def _payloads(table: Table, chosen: Chosen, size: int) -> list[bytes]:
    if table.role_among(PAYLOAD.roles):
        return read_payloads(table, chosen)
    check_integer("payload_bytes", size, 0, MAX_PAYLOAD)
    table.notes.append(f"no column is the payload, so each has {size} bytes (--payload-bytes)")
    return [bytes(size)] * len(table.lines)
