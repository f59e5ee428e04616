"""The table of schemes."""

from commonack.errors import DatagramError, Drop, InputError
from commonack.schemes.base import Ack, Scheme
from commonack.schemes.bloom import Bloom
from commonack.schemes.concat import Concatenation
from commonack.schemes.enumerative import Enumerative
from commonack.schemes.hash import Hashes
from commonack.schemes.le import LinearEquations
from commonack.schemes.ribbon import Ribbon
from commonack.wire.frame import FrameHeader

SCHEMES: dict[str, Scheme] = {
    scheme.name: scheme
    for scheme in (
        Ribbon(),
        LinearEquations(),
        Bloom(),
        Hashes(),
        Concatenation(),
        Enumerative(),
    )
}
DEFAULT_SCHEME = Ribbon.name
_BY_CODE = {scheme.code: scheme for scheme in SCHEMES.values()}


def get_scheme(name: str, solver: str = "builtin") -> Scheme:
    """The scheme with this name. Only `le` uses the solver.

    Raises InputError for an unknown scheme or solver.
    """
    if name not in SCHEMES:
        raise InputError(f"no scheme {name!r}; choose from {', '.join(SCHEMES)}", option="scheme")
    equations = LinearEquations(solver)
    return equations if name == equations.name else SCHEMES[name]


def decode_payload(header: FrameHeader, payload: bytes) -> Ack:
    """Decode by the scheme that the header names. Raises DatagramError."""
    if header.scheme not in _BY_CODE:
        raise DatagramError(Drop.FOREIGN, f"there is no scheme {header.scheme}", "scheme", 0)
    return _BY_CODE[header.scheme].decode(header, payload)
