"""Reading a `--traffic` file (docs/files.md, "Traffic")."""

import re
from datetime import UTC, datetime
from os import PathLike

from commonack.errors import InputError
from commonack.files.device_column import read_devices
from commonack.files.table import Cell, Table, is_number
from commonack.wire.uplink import check_payload
from commonack_device.traffic.sources import MAX_DEVICES, Arrival

_PAYLOADS = ("payload", "payload_hex")


def read_traffic(path: str | PathLike[str]) -> list[Arrival]:
    """The file's messages in order of time, the first at 0. Raises InputError."""
    table = Table(path, ["time", "device"], _PAYLOADS)
    if not table.columns.keys() & _PAYLOADS:
        raise InputError(f"{path} needs a column named payload (text) or payload_hex")
    if not table.columns["time"]:
        raise InputError(f"{path} has a header but no messages")
    times = _times(table)
    first = min(times)
    devices = read_devices(table)
    if len(set(devices)) > MAX_DEVICES:
        raise InputError(f"{path} has more than the limit of {MAX_DEVICES:,} devices; split it")
    rows = zip(times, devices, _payloads(table), strict=True)
    arrivals = [Arrival(time - first, device, payload) for time, device, payload in rows]
    return sorted(arrivals, key=lambda arrival: arrival.time)


def _times(table: Table) -> list[float]:
    cells = table.columns["time"]
    if is_number(cells[0].text):
        return table.numbers("time")
    moments: list[datetime] = []
    for line, text in cells:
        try:
            moments.append(datetime.fromisoformat(text.strip().upper()))
        except ValueError:
            raise table.error(
                line,
                f"cannot read the time {text!r}; write every time in seconds, like 12.5, or every "
                "time in ISO 8601, like 2026-01-31T08:00:00Z",
            ) from None
        if (moments[-1].tzinfo is None) != (moments[0].tzinfo is None):
            raise table.error(line, "some times have a time zone and others don't")
    return [moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() for moment in moments]


def _payloads(table: Table) -> list[bytes]:
    blank = [Cell(line, "") for line, _ in table.columns["time"]]
    columns = [table.columns.get(name, blank) for name in _PAYLOADS]
    payloads = []
    for (line, text), (_, written) in zip(*columns, strict=True):
        digits = re.sub(r"^0[xX]|[\s:]", "", written.strip())
        if text and digits:
            raise table.error(line, "both payload and payload_hex are filled in; keep one")
        if not re.fullmatch(r"([0-9a-fA-F]{2})*", digits):
            raise table.error(line, f"payload_hex {written[:40]!r} is not pairs of hex digits")
        payloads.append(bytes.fromhex(digits) or text.encode())
        try:
            check_payload(payloads[-1])
        except InputError as error:
            raise table.error(line, error.problem) from None
    return payloads
