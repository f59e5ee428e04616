"""The options that say where a station's messages go."""

import os
import re
from dataclasses import dataclass
from functools import cached_property
from importlib.util import find_spec
from typing import TYPE_CHECKING

from commonack.errors import InputError

if TYPE_CHECKING:
    from commonack.net.mqtt.broker import Broker

DEFAULT_NETWORK = "default"
FilePath = str | os.PathLike[str]
_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 7 * 86400}
_PART = r"([0-9]{1,9}(?:\.[0-9]{1,9})?) ?([smhdw]) ?"


@dataclass(frozen=True, kw_only=True)
class DeliveryOptions:
    """The store and MQTT settings. Each field is the option of that name in docs/options.md."""

    store: FilePath | None
    keep: str | None
    mqtt: str | None
    network: str
    mqtt_client_id: str | None
    mqtt_ca: FilePath | None
    mqtt_cert: FilePath | None
    mqtt_key: FilePath | None

    def __post_init__(self) -> None:
        # Work both out now, so that a mistake is reported before anything is opened.
        _ = self.keep_seconds, self.broker

    @cached_property
    def keep_seconds(self) -> float | None:
        """How long the store keeps a message, or None for ever. Raises InputError."""
        if self.keep is not None and self.store is None:
            raise InputError("applies only with --store", option="keep")
        return None if self.keep is None else parse_keep(self.keep)

    @cached_property
    def broker(self) -> "Broker | None":
        """The MQTT broker to publish to, if there is one. Raises InputError."""
        if self.mqtt is None:
            return None
        # Imported here because it loads the system's OpenSSL, which agents do without.
        from commonack.net.mqtt.broker import TlsFiles, parse_broker

        if not find_spec("paho"):
            raise InputError("needs the mqtt extra; pip install paho-mqtt", option="mqtt")
        files = TlsFiles(self.mqtt_ca, self.mqtt_cert, self.mqtt_key)
        return parse_broker(self.mqtt, self.network, self.mqtt_client_id, files)


def parse_keep(text: str) -> float:
    """A duration such as 30d or 1h30m, in seconds. Raises InputError."""
    # Reject a capital M, which could mean months, and a bare number, which could mean any unit.
    spelt = str(text).strip().replace("M", "?").lower()
    if not re.fullmatch(f"({_PART})+", spelt):
        problem = f"{text!r} is not a duration; write it like 30d, with s, m (minutes), h, d or w"
        raise InputError(problem, option="keep")
    seconds = sum(float(number) * _UNITS[unit] for number, unit in re.findall(_PART, spelt))
    if seconds < 1:
        raise InputError("must be at least 1s", option="keep")
    return seconds
