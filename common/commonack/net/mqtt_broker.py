"""The options that say which MQTT broker to publish to, and how."""

import os
import secrets
import ssl
from dataclasses import dataclass, field
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from commonack.errors import InputError

_MAX_NAME = 200
_DEFAULT_WEBSOCKET_PATH = "/mqtt"

_FilePath = str | os.PathLike[str]


class _UrlScheme(NamedTuple):
    port: int
    tls: bool = False
    websockets: bool = False


_SCHEMES = {
    "mqtt": _UrlScheme(1883),
    "tcp": _UrlScheme(1883),
    "mqtts": _UrlScheme(8883, tls=True),
    "ssl": _UrlScheme(8883, tls=True),
    "tls": _UrlScheme(8883, tls=True),
    "ws": _UrlScheme(80, websockets=True),
    "wss": _UrlScheme(443, tls=True, websockets=True),
}


class TlsFiles(NamedTuple):
    """The paths given as --mqtt-ca, --mqtt-cert and --mqtt-key."""

    ca: _FilePath | None = None
    cert: _FilePath | None = None
    key: _FilePath | None = None

    def context(self) -> ssl.SSLContext:
        """Build a TLS context. Raises InputError.

        The files are read on every call, since certificates get renewed.
        """
        ca, cert, key = self
        if key and not cert:
            raise InputError("needs --mqtt-cert too", option="mqtt_key")
        try:
            context = ssl.create_default_context(cafile=ca and os.fspath(ca))
        except OSError as error:
            raise InputError(f"cannot use {ca}: {error.strerror}", option="mqtt_ca") from None
        if ca:
            # From 3.13, Python rejects a CA certificate that lacks certain extensions, as one made
            # by following mosquitto's manual does. The user chose this CA, so relax that check.
            context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        try:
            if cert:
                # The empty password keeps OpenSSL from asking the terminal for one.
                context.load_cert_chain(cert, key, password="")
        except OSError as error:
            problem = f"cannot use {cert} with an unencrypted PEM key: {error.strerror}"
            raise InputError(problem, option="mqtt_cert") from None
        return context


@dataclass(frozen=True)
class Broker:
    """Where and how to connect to an MQTT broker, and the network name to use in topics.

    With `keeps_session`, the broker holds this client's messages while it is away.
    """

    host: str
    port: int
    network: str
    client_id: str
    username: str | None
    password: str | None = field(repr=False)
    tls: TlsFiles | None
    # Kept out of the repr, since the path's query string may hold an access token.
    websocket_path: str | None = field(repr=False)
    keeps_session: bool = False

    def topic(self, device: str, rest: str) -> str:
        return f"commonack/{self.network}/device/{device}/{rest}"

    def __str__(self) -> str:
        return f"the broker {self.host}, port {self.port}"


def parse_broker(
    url: str, network: str, client_id: str | None, files: TlsFiles, option: str = "mqtt"
) -> Broker:
    """Check the MQTT options, and build a Broker from them. `option` is the one with the URL.

    Raises InputError, whose text never includes the URL, since that may hold a password.
    """
    try:
        parts = urlsplit(url.strip())
        scheme, host, port = _SCHEMES[parts.scheme], parts.hostname, parts.port
        if not host or port == 0 or not host.encode("idna") or parts.fragment:
            raise ValueError
        path = parts.path + (f"?{parts.query}" if parts.query else "")
        # Only WebSocket URLs may have a path. An @ in it is rejected, since that means that a
        # password with an unescaped / has spilled into the path.
        if path.strip("/") and not (scheme.websockets and _is_safe_http_path(path)):
            raise ValueError
    except (KeyError, ValueError):
        raise InputError(
            "write it like mqtt://HOST:PORT, mqtts://USER:PASSWORD@HOST or wss://HOST/PATH, with "
            "any of :/?#@% in the password percent-encoded",
            option=option,
        ) from None
    # The network is one level of a topic, and must not be able to add levels or match others.
    if not _is_name(network) or set(network) & set("/+#"):
        problem = f"must be 1 to {_MAX_NAME} printable characters, without /, + or #"
        raise InputError(problem, option="network")
    if client_id is not None and not _is_name(client_id):
        raise InputError(f"must be 1 to {_MAX_NAME} printable characters", option="mqtt_client_id")
    if scheme.tls:
        files.context()
    elif given := [name for name, file in files._asdict().items() if file]:
        raise InputError("applies only to an mqtts:// or wss:// URL", option=f"mqtt_{given[0]}")
    if not parts.path:
        path = _DEFAULT_WEBSOCKET_PATH + path
    return Broker(
        host=host,
        port=port or scheme.port,
        network=network,
        client_id=client_id or random_client_id(),
        username=parts.username and unquote(parts.username),
        password=parts.password and unquote(parts.password),
        tls=files if scheme.tls else None,
        websocket_path=path if scheme.websockets else None,
    )


def random_client_id() -> str:
    """23 letters and digits, the most that every broker must accept."""
    return f"commonack{secrets.token_hex(7)}"


def _is_name(text: str) -> bool:
    return 0 < len(text) <= _MAX_NAME and text.isprintable()


def _is_safe_http_path(path: str) -> bool:
    """Whether `path` is safe to put in the HTTP request that opens a WebSocket."""
    return path.isascii() and path.isprintable() and not set(path) & set(" @")
