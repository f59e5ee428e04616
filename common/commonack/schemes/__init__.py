"""The table of schemes."""

import functools
from collections.abc import Sequence

from commonack.errors import DatagramError, Drop
from commonack.schemes.base import Ack, Scheme
from commonack.schemes.bloom import Bloom
from commonack.schemes.hash import Hashes
from commonack.schemes.le import LinearEquations
from commonack.schemes.listing import Concatenation, Enumerative
from commonack.schemes.plugin import ID_BYTES, PLUGIN_CODE, PluggedScheme
from commonack.schemes.ribbon import Ribbon
from commonack.wire.frame import FrameHeader

SCHEMES: dict[str, Scheme] = {
    scheme.name: scheme
    for scheme in (Ribbon(), LinearEquations(), Bloom(), Hashes(), Concatenation(), Enumerative())
}
DEFAULT_SCHEME = Ribbon.name
_BY_CODE = {scheme.code: scheme for scheme in SCHEMES.values()}


@functools.lru_cache
def is_keyed(name: str) -> bool:
    """Whether the scheme of this name encodes tokens, as every plug-in does."""
    return name not in SCHEMES or SCHEMES[name].keyed


def decode_payload(
    header: FrameHeader, payload: bytes, plugins: Sequence[PluggedScheme] = ()
) -> Ack:
    """Decode by the scheme that the frame names: a built-in one, or one of `plugins`.

    Raises DatagramError.
    """
    if header.scheme in _BY_CODE:
        return _BY_CODE[header.scheme].decode(header, payload)
    if header.scheme != PLUGIN_CODE:
        raise DatagramError(Drop.FOREIGN, f"there is no scheme {header.scheme}", "scheme", 0)
    for plugin in plugins:
        if payload.startswith(plugin.identifier):
            return plugin.decode(header, payload)
    problem = f"it is of the plug-in {payload[:ID_BYTES].hex()}, which has not been named"
    raise DatagramError(Drop.FOREIGN, problem, "scheme", 0)
