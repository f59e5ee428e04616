"""Reading a table's `device` column (docs/files.md, "Devices in files")."""

import hashlib
import re
import unicodedata

from commonack.errors import InputError
from commonack.files.table import Cell, Table, is_number
from commonack.ids import parse_device

# An identifier as `--output` writes it, a MAC address or an EUI-64.
_HARDWARE = re.compile(
    r"([0-9a-f]{4}){2,4}|[0-9a-f]{2}([:-][0-9a-f]{2}){5}(([:-][0-9a-f]{2}){2})?", re.IGNORECASE
)


def read_devices(table: Table) -> list[int]:
    """The device identifier of each row. Raises InputError."""
    cells = [Cell(line, text.strip()) for line, text in table.columns["device"]]
    first_lines = {text: line for line, text in reversed(cells)}
    # Read the column as hex only if every value looks like hex, and some value is not decimal.
    if all(map(_HARDWARE.fullmatch, first_lines)):
        if not all(map(str.isdecimal, first_lines)):
            return [_from_hardware(text) for _, text in cells]
        for line, text in cells:
            if text.startswith("0") and int(text) > 9:
                raise table.error(
                    line, f"device {text} could be hex or decimal; write 0x{text} or {int(text)}"
                )
    ids: dict[str, int] = {}
    meanings: dict[int, int | str] = {}
    for text, line in first_lines.items():
        try:
            meaning = _number_or_name(text)
        except InputError as error:
            raise table.error(line, error.problem) from None
        ids[text] = meaning if isinstance(meaning, int) else _hash_name(meaning)
        other = meanings.setdefault(ids[text], meaning)
        if other != meaning:
            raise table.error(
                line, f"devices {text!r} and {other!r} get one identifier; rename one"
            )
    return [ids[text] for _, text in cells]


def as_hardware_address(text: str) -> int | None:
    """Parse a MAC address, an EUI-64 or a hex identifier as in `--output`; otherwise None."""
    return _from_hardware(text) if _HARDWARE.fullmatch(text) else None


def _from_hardware(text: str) -> int:
    return int(re.sub("[:-]", "", text), 16)


def _number_or_name(text: str) -> int | str:
    if not text:
        raise InputError("the device is missing")
    if is_number(text) or text.lower().startswith("0x"):
        # Data frames write a column of integers as 7.0.
        return parse_device(text.removesuffix(".0"))
    return unicodedata.normalize("NFC", text)


def _hash_name(name: str) -> int:
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:4])
