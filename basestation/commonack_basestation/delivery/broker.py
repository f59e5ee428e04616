"""The options that say which MQTT broker to publish to, and how."""

import os
import ssl
from dataclasses import dataclass, field
from urllib.parse import unquote, urlsplit

from commonack.errors import InputError

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_MAX_NETWORK = 200

Path = str | os.PathLike[str]


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    network: str
    username: str | None
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None

    def __str__(self) -> str:
        return f"the broker {self.host}, port {self.port}"


def parse_broker(
    url: str, network: str, ca: Path | None, cert: Path | None, key: Path | None
) -> Broker:
    """Raises InputError, which never repeats the URL, since that may hold a password."""
    try:
        parts = urlsplit(url.strip())
        host, port = parts.hostname, parts.port
        if parts.scheme not in _PORTS or not host or port == 0 or not host.encode("idna"):
            raise ValueError
        if parts.path.strip("/") or parts.query or parts.fragment:
            raise ValueError
    except ValueError:
        raise InputError(
            "write it like mqtt://HOST:PORT or mqtts://USER:PASSWORD@HOST, with any of :/?#@% in "
            "the password percent-encoded",
            option="mqtt",
        ) from None
    # It is one level of a topic, and must not be able to add levels or match others.
    if (
        not 0 < len(network) <= _MAX_NETWORK
        or set(network) & set("/+#")
        or not network.isprintable()
    ):
        problem = f"must be 1 to {_MAX_NETWORK} printable characters, without /, + or #"
        raise InputError(problem, option="network")
    files = {"mqtt_ca": ca, "mqtt_cert": cert, "mqtt_key": key}
    if parts.scheme == "mqtt" and (given := [name for name, file in files.items() if file]):
        raise InputError("applies only to an mqtts:// URL", option=given[0])
    username, password = (
        None if s is None else unquote(s) for s in (parts.username, parts.password)
    )
    tls = _tls(ca, cert, key) if parts.scheme == "mqtts" else None
    return Broker(host, port or _PORTS[parts.scheme], network, username, password, tls)


def _tls(ca: Path | None, cert: Path | None, key: Path | None) -> ssl.SSLContext:
    if key and not cert:
        raise InputError("needs --mqtt-cert too", option="mqtt_key")
    try:
        context = ssl.create_default_context(cafile=ca and os.fspath(ca))
    except OSError as error:
        raise InputError(f"cannot use {ca}: {error.strerror}", option="mqtt_ca") from None
    try:
        if cert:
            # The empty password keeps OpenSSL from asking the terminal for one.
            context.load_cert_chain(cert, key, password="")
    except OSError as error:
        problem = f"cannot use {cert} with an unencrypted PEM key: {error.strerror}"
        raise InputError(problem, option="mqtt_cert") from None
    return context
