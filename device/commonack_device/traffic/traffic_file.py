"""Reading a `--traffic` file (docs/traffic.md)."""

import base64
import re
from collections.abc import Callable
from functools import cache
from os import PathLike

from commonack.errors import InputError
from commonack.files.device_column import DEVICE, read_devices
from commonack.files.log import TrafficRead
from commonack.files.table import (
    MAX_BYTES,
    MissingColumnsError,
    Need,
    Table,
    find_header,
    is_number,
    parse_chosen,
    read_csv,
)
from commonack.files.textfile import read_text
from commonack.wire.uplink import MAX_PAYLOAD, check_payload
from commonack_device.traffic.exports import read_events
from commonack_device.traffic.json_events import looks_like_json
from commonack_device.traffic.sources import MAX_DEVICES, Arrival
from commonack_device.traffic.times import DATE, TIME, read_times

_SIZES = "payload_bytes payload_length payload_len size size_bytes length"
_PAYLOAD = Need(
    ("payload", "payload_hex", "payload_base64", "payload_size"),
    dict.fromkeys(("frm_payload", "payload_b64", "data_base64"), "payload_base64")
    | dict.fromkeys(("data_hex", "hex"), "payload_hex")
    | dict.fromkeys(_SIZES.split(), "payload_size"),
)
_NEEDS = (TIME, DEVICE, _PAYLOAD, DATE)


def read_traffic(
    path: str | PathLike[str], columns: str | None = None
) -> tuple[list[Arrival], TrafficRead]:
    """The file's messages in order of time, the first at 0, and an account of the reading.

    `columns` is the text of --columns. Raises InputError.
    """
    table = _read_table(path, columns)
    if not any(table.columns.values()):
        raise InputError(f"{path} has a header but no messages")
    times, devices = read_times(table), read_devices(table)
    if (count := len(set(devices))) > MAX_DEVICES:
        raise InputError(f"{path} has more than the limit of {MAX_DEVICES:,} devices; split it")
    arrivals = sorted(map(Arrival, times, devices, _payloads(table)), key=lambda one: one.time)
    skipped = dict(table.skipped.most_common())
    return arrivals, TrafficRead(
        table.format, len(arrivals), count, skipped, table.notes, table.warnings
    )


def _read_table(path: str | PathLike[str], columns: str | None) -> Table:
    chosen = parse_chosen(columns, _NEEDS) if columns else {}
    text = read_text(path, MAX_BYTES)
    try:
        # A CSV file may have a line of JSON as its title.
        if looks_like_json(text) and find_header(text, _NEEDS, chosen).unmet:
            return read_events(path, text, _NEEDS, chosen)
        table = read_csv(path, text, _NEEDS, chosen)
    except MissingColumnsError as error:
        advice = "--columns can name them, as in time=A,device=B,payload_hex=C"
        raise InputError(error.problem if chosen else f"{error}; {advice}") from None
    # Beside a column of text or hex, an empty cell is an empty message.
    if table.columns.keys() & {"payload", "payload_hex"} and not chosen.keys() & _PAYLOAD.roles:
        table.columns.pop("payload_base64", None)
        table.columns.pop("payload_size", None)
    return table


def _from_hex(text: str) -> bytes:
    digits = re.sub(r"^(0[xX]|\\x)|[\s:]", "", text.strip())
    if not re.fullmatch(r"[0-9a-fA-F]*", digits) or len(digits) % 2:
        raise InputError(f"payload_hex {text[:40]!r} is not pairs of hex digits")
    return bytes.fromhex(digits)


def _from_base64(text: str) -> bytes:
    digits = text.strip().rstrip("=").replace("-", "+").replace("_", "/")
    try:
        return base64.b64decode(digits + "=" * (-len(digits) % 4), validate=True)
    except ValueError:
        raise InputError(f"the payload {text[:40]!r} is not base64") from None


def _from_size(text: str) -> bytes:
    digits = re.sub(r",0{1,2}$", "", text.strip()) or "0"
    size = float(digits) if is_number(digits) and "," not in digits else -1
    if not (0 <= size <= MAX_PAYLOAD and size == int(size)):
        raise InputError(f"payload_size {text[:40]!r} is not a number from 0 to {MAX_PAYLOAD}")
    return _zeros(int(size))


def _from_text(text: str) -> bytes:
    # JSON can spell half a character.
    return text.encode(errors="replace")


# Messages of one size share their bytes.
_zeros: Callable[[int], bytes] = cache(bytes)
_DECODERS = {"payload": _from_text, "payload_hex": _from_hex, "payload_base64": _from_base64}


def _payloads(table: Table) -> list[bytes]:
    """Each row's bytes. A size counts only in a row that has no other payload."""
    roles = [role for role in _PAYLOAD.roles if role in table.columns]
    payloads = []
    for cells in zip(*(table.columns[role] for role in roles), strict=True):
        texts = {role: cell.text for role, cell in zip(roles, cells, strict=True)}
        size = texts.pop("payload_size", "")
        try:
            given = {r: data for r, text in texts.items() if (data := _DECODERS[r](text))}
            if len(given) > 1:
                raise InputError(f"both {' and '.join(given)} are filled in; keep one")
            payloads.append(next(iter(given.values()), b"") or _from_size(size))
            check_payload(payloads[-1])
        except InputError as error:
            raise table.error(cells[0].line, error.problem) from None
    return payloads
