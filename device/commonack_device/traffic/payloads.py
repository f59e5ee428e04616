"""Reading a table's payloads, as text, hex, base64 or only a size."""

import base64
import re
from collections.abc import Callable, Iterable
from functools import cache
from itertools import islice

from commonack.errors import InputError
from commonack.files.columns import NO_COLUMN, Candidate, Chosen, Fit, Need, Sample, bare, mostly
from commonack.files.table import Table, is_number
from commonack.wire.uplink import MAX_PAYLOAD

# The form of each encoding, and what some value must have if it is to be no number or word.
_ENCODINGS = (
    (
        "payload_hex",
        re.compile(r"(?:[0-9a-f]{2})++|(?:[0-9A-F]{2})++"),
        re.compile(r"\d[a-fA-F]|[a-fA-F]\d"),
    ),
    (
        "payload_base64",
        re.compile(r"(?:[\w+/-]{4})*+(?:[\w+/-]{2}==|[\w+/-]{3}=)?", re.ASCII),
        re.compile("=$"),
    ),
)
# Base64 with this many hex digits and nothing else is next to impossible.
_SURELY_HEX = 8


def _from_hex(text: str) -> bytes:
    try:
        return bytes.fromhex(re.sub(r"^(0[xX]|\\x)|[\s:]", "", text.strip()))
    except ValueError:
        raise InputError(f"payload_hex {text[:40]!r} is not pairs of hex digits") from None


def _from_base64(text: str) -> bytes:
    digits = text.strip().rstrip("=").replace("-", "+").replace("_", "/")
    try:
        return base64.b64decode(digits + "=" * (-len(digits) % 4), validate=True)
    except ValueError:
        raise InputError(f"the payload {text[:40]!r} is not base64") from None


def _from_size(text: str) -> bytes:
    digits = re.sub(r",0{1,2}$", "", text.strip()) or "0"
    # A comma, or the point in 1.000, could mark thousands.
    size = float(digits) if is_number(digits) and not re.search(r",|^1\.000$", digits) else -1
    if size < 0 or not float(size).is_integer():
        raise InputError(f"payload_size {text[:40]!r} is not a number from 0 to {MAX_PAYLOAD}")
    # Any size over the limit is refused later, so one byte over it stands for all.
    return _zeros(min(int(size), MAX_PAYLOAD + 1))


def _from_text(text: str) -> bytes:
    # JSON can spell half a character.
    return text.encode(errors="replace")


# Messages of one size share their bytes.
_zeros: Callable[[int], bytes] = cache(bytes)
_DECODERS = {
    "payload": _from_text,
    "payload_hex": _from_hex,
    "payload_base64": _from_base64,
    "payload_size": _from_size,
}


def _encoding_shown(texts: Iterable[str], least_share: float = 1) -> str:
    """The role that this share of the values shows, or "" if they could be numbers or words."""
    values = [*filter(None, map(str.strip, texts))]
    for role, form, sign in _ENCODINGS:
        misfits = (text for text in values if not form.fullmatch(text))
        if next(islice(misfits, int(len(values) * (1 - least_share)), None), None) is None:
            return role if any(map(sign.search, filter(form.fullmatch, values))) else ""
    return ""


def _fit(sample: Sample, column: Candidate) -> Fit:
    def is_readable(text: str) -> bool:
        try:
            return _DECODERS[column.role](text) is not None
        except InputError:
            return False

    values = sample[column.name]
    if bare(column.name) in _VAGUE:
        return Fit.PLAIN if _encoding_shown(values, 0.6) == column.role else Fit.NO
    if not PAYLOAD.knows(column.name) or not mostly(is_readable, values):
        return Fit.NO
    # The bytes say more than their number does.
    return Fit.POSSIBLE if column.role == "payload_size" else Fit.PLAIN


_SIZES = "payload_bytes payload_length payload_len size size_bytes length"
# Names that leave the encoding open, in the form that `bare` gives them.
_VAGUE = ("data", "payloadraw", "rawpayload", "payloaddata")
PAYLOAD: Need = Need(
    tuple(_DECODERS),
    dict.fromkeys(("frm_payload", "payload_b64", "data_base64"), "payload_base64")
    | dict.fromkeys(("data_hex", "hex"), "payload_hex")
    | dict.fromkeys(_VAGUE, "payload_hex payload_base64")
    | dict.fromkeys(_SIZES.split(), "payload_size"),
    required=False,
    fit=_fit,
)


def read_payloads(table: Table, chosen: Chosen) -> list[bytes]:
    """Each row's bytes. A size counts only in a row with no other payload. Raises InputError."""
    if not chosen.of(PAYLOAD):
        # Beside a column of text or hex, an empty cell is an empty message.
        if table.role_among(("payload", "payload_hex")):
            for role in ("payload_base64", "payload_size"):
                table.values.pop(role, None)
                table.names.pop(role, None)
        _check_encoding(table, chosen)
    roles = [role for role in PAYLOAD.roles if role in table.values]

    def from_any(texts: tuple[str, ...]) -> bytes:
        cells = dict(zip(roles, texts, strict=True))
        size = cells.pop("payload_size", "")
        given = {role: data for role, text in cells.items() if (data := _DECODERS[role](text))}
        if len(given) > 1:
            advice = chosen.advise(Candidate(table.names[role], role) for role in given)
            raise InputError(f"both {' and '.join(given)} are filled in; choose with {advice}")
        return next(iter(given.values()), b"") or _from_size(size)

    if len(roles) == 1:
        payloads = table.parse(_DECODERS[roles[0]], table.values[roles[0]])
    else:
        payloads = table.parse(from_any, zip(*(table.values[role] for role in roles), strict=True))
    for line, payload in zip(table.lines, payloads, strict=True):
        if len(payload) > MAX_PAYLOAD:
            name = " or ".join(repr(table.names[role][:60]) for role in roles)
            problem = f"the column {name} gives a payload over the limit of {MAX_PAYLOAD} bytes"
            if table.stated.isdisjoint(roles):
                problem += (
                    f"; to ignore it, give {chosen.advise([Candidate(NO_COLUMN, 'payload')])}"
                )
            raise table.error(line, problem)
    return payloads


def _check_encoding(table: Table, chosen: Chosen) -> None:
    """Warn if the values show another encoding than the column's name or the export's manual."""
    role = table.role_among(PAYLOAD.roles)
    shown = _encoding_shown(table.values[role]) if role in ("payload", "payload_base64") else ""
    if not shown or shown == role:
        return
    name, longest = table.names[role], max(map(len, table.values[role]))
    if role == "payload_base64" and role not in table.stated and longest >= _SURELY_HEX:
        table.values[shown], table.names[shown] = table.values.pop(role), table.names.pop(role)
        role, shown = shown, role
    if longest >= 4:
        read_as, other = (one.removeprefix("payload")[1:] or "text" for one in (role, shown))
        advice = f"if they are {other}, give {chosen.advise([Candidate(name, shown)])}"
        table.warnings.append(f"payloads are read as {read_as}; {advice}")
