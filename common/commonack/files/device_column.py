"""Reading a table's column of devices (docs/traffic.md, "Devices in files")."""

import hashlib
import re
import unicodedata
from collections.abc import Collection

from commonack.errors import InputError
from commonack.files.columns import Candidate, Fit, Need, Sample, bare, mostly
from commonack.files.table import Table, is_number
from commonack.ids import parse_device

_ADDRESSES = "dev_eui device_eui eui dev_addr device_address device_addr mac mac_address"
_NAMES = "device_id dev_id device_name node node_id sensor sensor_id entity_id mote mote_id src"
# A path that leads to the receiver's address, and not to the sender's.
_RECEIVER = re.compile(r"(gateway|gw|hotspot|receiver)\w*\.", re.IGNORECASE)
# What programs and spreadsheets write for a missing value.
_MISSING = re.compile(r"|-|null|nan|#?n/a|#\S+[!?]", re.IGNORECASE)
# A number with spaces between its thousands, or in another script's digits, is no name.
_SPACED_NUMBER = re.compile(r"\d+|\d{1,3}(\s\d{3})+")
# An identifier as `--output` writes it, a LoRaWAN address, a MAC address or an EUI-64.
_HARDWARE = re.compile(
    r"([0-9a-f]{4}){2,4}|eui-[0-9a-f]{16}"
    r"|[0-9a-f]{2}([:-][0-9a-f]{2}){3}(([:-][0-9a-f]{2}){2}){0,2}",
    re.IGNORECASE,
)
_SPACED_BYTES = re.compile(r"[0-9a-f]{2}( [0-9a-f]{2}){3,7}", re.IGNORECASE)
_HEX = re.compile(r"[0-9a-f]{1,16}", re.IGNORECASE)


def _is_identifier(text: str) -> bool:
    try:
        return _number_or_name(text) is not None
    except InputError:
        return False


def _fit(sample: Sample, column: Candidate) -> Fit:
    if not DEVICE.knows(column.name) or _RECEIVER.search(column.name):
        return Fit.NO
    # An EUI-64 stays with its device, whereas an address or a name may change.
    if "eui" in column.name.casefold() and mostly(_HARDWARE.fullmatch, sample[column.name]):
        return Fit.PLAIN
    return Fit.POSSIBLE if mostly(_is_identifier, sample[column.name]) else Fit.NO


def _agree(sample: Sample, one: Candidate, other: Candidate) -> bool:
    """Whether two columns divide the rows among devices in the same way."""
    rows = zip(sample[one.name], sample[other.name], strict=True)
    pairs = {pair for pair in rows if _is_identifier(pair[0].strip())}
    return len(pairs) == len({first for first, _ in pairs}) == len({last for _, last in pairs})


DEVICE: Need = Need(
    ("device", "device_hex"),
    dict.fromkeys(_ADDRESSES.split(), "device_hex") | dict.fromkeys(_NAMES.split(), "device"),
    required=False,
    fit=_fit,
    agree=_agree,
    trusts_names=False,
)


def could_be_devices(sample: Sample, taken: Collection[str]) -> list[Candidate]:
    """The likeliest few of the columns that aren't `taken`, where none is named as the device.

    Such a column has several identifiers, or a device's name and values that couldn't be read.
    Numbers that only rise, or only fall, are taken for a count of the rows.
    """

    def could_be(name: str, values: list[str]) -> bool:
        if len(set(values)) < 2 or DEVICE.knows(name) or bare(name) == "id":
            return len(set(values)) > 1
        numbers = [int(text) for text in values if text.isdecimal() and len(text) < 20]
        rising = sorted(set(numbers))
        is_count = 2 * len(numbers) > len(values) and numbers in (rising, rising[::-1])
        return not is_count and mostly(_is_identifier, values)

    filled = {name: [*filter(None, map(str.strip, own))] for name, own in sample.items()}
    names = [
        name for name, values in filled.items() if name not in taken and could_be(name, values)
    ]
    names.sort(key=lambda name: not name.casefold().endswith("id"))
    return [Candidate(name, "device") for name in names[:3]]


def read_devices(table: Table) -> list[int]:
    """The device identifier of each row. Raises InputError."""
    role = table.role_among(DEVICE.roles)
    unreadable = {text for text in set(table.values[role]) if not _is_identifier(text.strip())}
    if unreadable:
        table.parse(
            lambda text: text in unreadable and _number_or_name(text.strip()), table.values[role]
        )
    texts = list(map(str.strip, table.values[role]))
    # In reverse, so that a value's first line replaces its later ones.
    first_lines = dict(zip(reversed(texts), reversed(table.lines), strict=True))
    addresses = _addresses(table, first_lines, is_hex=role == "device_hex")
    ids: dict[str, int] = {}
    meanings: dict[int, int | str] = {}
    for text, line in first_lines.items():
        try:
            meaning = addresses[text] if text in addresses else _number_or_name(text)
        except InputError as error:
            raise table.error(line, error.problem) from None
        ids[text] = meaning if isinstance(meaning, int) else _hash_name(meaning)
        other = meanings.setdefault(ids[text], meaning)
        if other != meaning:
            problem = f"devices {text!r} and {other!r} get one identifier; rename one"
            raise table.error(line, problem)
    return [ids[text] for text in texts]


def as_hardware_address(text: str) -> int | None:
    """Parse a MAC address, an EUI-64 or a hex identifier as in `--output`; otherwise None."""
    return int(_digits(text), 16) if _HARDWARE.fullmatch(text) else None


def possible_devices(text: str) -> list[int]:
    """The identifiers that one typed value may stand for, the likeliest first.

    Raises InputError if it is empty, or a number that is no identifier.
    """
    text = text.strip()
    address = as_hardware_address(text.replace(" ", ":"))
    if address is not None:
        return [address, int(text)] if text.isdecimal() else [address]
    if _HEX.fullmatch(text) and not text.isdecimal():
        return [int(text, 16), _hash_name(text)]
    meaning = _number_or_name(text)
    return [meaning if isinstance(meaning, int) else _hash_name(meaning)]


def _digits(address: str) -> str:
    return re.sub("[ :-]", "", address.lower().removeprefix("eui-"))


def _addresses(table: Table, first_lines: dict[str, int], *, is_hex: bool) -> dict[str, int]:
    """The values that are read as hex without 0x.

    A value of only decimal digits is ambiguous. It is hex if the column's name says so, or if
    clearly hex values stand beside it: some of its width, or any if all values look like addresses.
    """
    shaped = [
        text
        for text in first_lines
        if _HARDWARE.fullmatch(text.replace(" ", ":") if _SPACED_BYTES.fullmatch(text) else text)
        or (is_hex and _HEX.fullmatch(text))
    ]
    # The widths of the values that are clearly hex.
    widths = {len(_digits(text)) for text in shaped if is_hex or not text.isdecimal()}
    are_all_shaped = len(shaped) == len(first_lines)
    found = [text for text in shaped if (are_all_shaped and widths) or len(_digits(text)) in widths]
    doubtful = sorted(set(shaped).difference(found), key=first_lines.__getitem__)
    for text in doubtful:
        if are_all_shaped and text.startswith("0") and int(text) > 9:
            problem = f"device {text} could be hex or decimal; write 0x{text} or {int(text)}"
            raise table.error(first_lines[text], problem)
    decimals = [text for text in first_lines.keys() - found if text.isdecimal()]
    if doubtful and len(doubtful) == len(decimals) and max(map(int, doubtful)) > 9:
        table.warnings.append(
            f"device {doubtful[0]} and its like are read as decimal; if they are hex, write "
            f"0x{doubtful[0]}, or name the column device_hex"
        )
    return {text: int(_digits(text), 16) for text in found}


def _number_or_name(text: str) -> int | str:
    if _MISSING.fullmatch(text):
        raise InputError("the device is missing")
    # Short hex such as 1234E5 only looks like a number with an exponent.
    is_numeric = _SPACED_NUMBER.fullmatch(text) or (is_number(text) and not _HEX.fullmatch(text))
    if is_numeric or text.lower().startswith("0x"):
        # Data frames write a column of integers as 7.0.
        return parse_device(text.removesuffix(".0"))
    return unicodedata.normalize("NFC", text)


def _hash_name(name: str) -> int:
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:4])
