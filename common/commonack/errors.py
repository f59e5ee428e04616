"""The exception tree, and the reasons for which a datagram is dropped."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum

# The secrets in the text of a key file, and in a PEM private key, even if the text is cut short.
_SECRET = re.compile(
    r"""((?:root|uplink|token|group)_key[\\"']*\s*[:=][\\"'\s]*)[0-9a-fA-F]+"""
    r"|(PRIVATE KEY-----)[\w\s+/=\\]{16,}"
)


class Drop(StrEnum):
    """Why a receiver discarded a datagram. The values are the names in logs and summaries."""

    MALFORMED = "malformed"
    FOREIGN = "foreign"
    BAD_TAG = "bad_tag"
    SHORT_TAG = "short_tag"
    UNKEYED = "unkeyed"
    STALE = "stale"
    LATE = "late"
    REPEATED = "repeated"
    REUSED_NONCE = "reused_nonce"
    OVERFLOW = "overflow"
    THROTTLED = "throttled"
    OVER_MAX_FP = "over_max_fp"
    DENIED = "denied"
    OTHER_STATION = "other_station"


def without_secrets(text: str) -> str:
    """Redact the keys in an error message, which may quote a key that was given as a path."""
    return _SECRET.sub(r"\1\2...", text)


class CommonackError(Exception):
    """The base of every error that commonack raises on purpose."""


class InputError(CommonackError, ValueError):
    """A caller's mistake: a bad argument, option or file.

    `option` names the setting at fault, if there is one, and `problem` is the message without it.
    """

    def __init__(self, problem: str, *, option: str | None = None) -> None:
        problem = without_secrets(problem)
        super().__init__(f"{option}: {problem}" if option else problem)
        self.problem = problem
        self.option = option


class DatagramError(CommonackError, ValueError):
    """A peer's bytes that are not a valid datagram. `reason` is the counter for the drop.

    `field` and `offset` say which part is at fault, if one is, and at which byte it starts.
    """

    def __init__(
        self, reason: Drop, message: str, field: str | None = None, offset: int | None = None
    ) -> None:
        super().__init__(message)
        self.reason = reason
        self.field = field
        self.offset = offset


class RunError(CommonackError):
    """A station, agent or run that had started could not go on."""


class QueueFullError(CommonackError):
    """An agent or a station has too many messages waiting to take another. It keeps running."""


@contextmanager
def blaming_plugin(name: str) -> Iterator[None]:
    """Turn whatever a plug-in's code raises into a RunError that names it."""
    try:
        yield
    except Exception as error:
        raise RunError(f"the plug-in {name} failed: {error!r}") from error


def check_range(option: str, value: float, low: float, high: float) -> None:
    """Raise InputError unless low <= value <= high. NaN is in no range."""
    if not low <= value <= high:
        raise InputError(f"must be from {low} to {high}, not {value}", option=option)


def check_integer(option: str, value: object, low: int, high: int) -> None:
    """Raise InputError unless `value` is an integer from low to high."""
    if not isinstance(value, int):
        raise InputError(f"must be a whole number, not {value!r}", option=option)
    check_range(option, value, low, high)
