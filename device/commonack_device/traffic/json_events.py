"""Reading JSON one object at a time, so that memory doesn't grow with a file's structure."""

import json
import re
from collections.abc import Callable, Iterator
from typing import Any

import msgspec

from commonack.errors import InputError
from commonack.files import table as limits
from commonack.files.textfile import MEBIBYTE

# Each object is parsed from the first of these windows that holds it. The last is the limit.
_WINDOWS = (4096, 65536, MEBIBYTE)
_MAX_NESTING = 8
# `mosquitto_sub -v` puts a topic before each object, and server-sent events a word.
_PREFIX = r'[^\s{\["]{1,500}[ \t]+(?=\{)'
# A comment, or the fence of a block that was copied from a page.
_REMARK = r"(?:#|//|```)[^\r\n]*+"
_START = re.compile(rf'(?:\s++|{_REMARK})*+(\[\s*[\[{{\]]|({_PREFIX})?\{{\s*["}}])')
_BETWEEN = re.compile(rf"(?:[\s,\x1a\x1e\ufeff]++|{_REMARK})*+({_PREFIX})?")
# A line that starts a new event, at which reading goes on after a broken one.
_NEXT_EVENT = re.compile(rf"[\r\n](?=({_PREFIX})?\{{)|\Z")
_LINE_END = re.compile(r"[\r\n]|\Z")
_GAP = re.compile(r"[\s,:]*")


class _Number(str):
    """A number as its text, since a float can't hold a time in nanoseconds."""


_DECODER = json.JSONDecoder(
    parse_float=_Number, parse_int=_Number, parse_constant=_Number, strict=False
)
_ENCODER = msgspec.json.Encoder(enc_hook=lambda number: msgspec.Raw(number.encode()))


def looks_like_json(text: str) -> bool:
    return _START.match(text) is not None


def read_objects(
    path: object, text: str, reject: Callable[[int, str], None]
) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each object with its line, from JSON lines, arrays or both. Raises InputError.

    An object that is too long for an event is taken for a wrapper, and its lists are read. A broken
    line outside any array goes to `reject`, with its problem.
    """
    return _JsonReader(path, text).objects(reject)


def parse_object(text: str) -> Any:
    """The value of an event that is itself held as a string, or None if that isn't JSON."""
    try:
        return _DECODER.decode(text)
    except (ValueError, RecursionError):
        return None


def as_text(value: Any) -> str:
    """A string or a number as it is, and anything else as compact JSON."""
    if isinstance(value, str):
        return str(value)
    try:
        return _ENCODER.encode(value).decode()
    except (UnicodeError, RecursionError):
        raise InputError("a value has half a character, or is nested too deeply") from None


def value_at(event: Any, path: str) -> Any:
    """The value at a dotted path, in which a number indexes a list. None if there is none."""
    if isinstance(event, dict) and path in event:
        return event[path]
    for key in path.split("."):
        if isinstance(event, list) and key.isdecimal() and len(key) < 9:
            event = event[int(key)] if int(key) < len(event) else None
        else:
            event = event.get(key) if isinstance(event, dict) else None
    return event


def paths_in(event: dict[str, Any], depth: int = 3) -> list[str]:
    """The dotted paths of an object's plain values and of any payload, the shallowest first."""
    own = [key for key, value in event.items() if key == "payload" or isinstance(value, str)]
    inner = [(key, value) for key, value in event.items() if isinstance(value, dict) and depth]
    return own + [f"{key}.{path}" for key, value in inner for path in paths_in(value, depth - 1)]


class _TooLongError(Exception):
    pass


class _BrokenError(InputError):
    """Text that is no JSON object, at a `line`, for a `reason`."""

    line: int
    reason: str


class _JsonReader:
    def __init__(self, path: object, text: str) -> None:
        self._path, self._text = path, text
        self._at = self._values = 0
        # The line of the place `_counted`.
        self._line, self._counted = 1, 0

    def objects(self, reject: Callable[[int, str], None]) -> Iterator[tuple[int, dict[str, Any]]]:
        while first := self._skip(_BETWEEN):
            start, line, has_yielded = self._at, self._line_at(self._at), False
            try:
                for one in self._objects(0):
                    has_yielded = True
                    yield one
            except _BrokenError as error:
                # After a fault in a list of events, the next one's start can't be told.
                if has_yielded or (_START.match(self._text, start) and first == "["):
                    raise
                reject(error.line, error.reason)
                end = (_NEXT_EVENT if first == "{" else _LINE_END).search(self._text, start)
                assert end
                self._at, self._line, self._counted = end.end(), line, start

    def _objects(self, depth: int) -> Iterator[tuple[int, dict[str, Any]]]:
        if depth > _MAX_NESTING:
            raise self._error("the JSON is nested too deeply")
        if self._text[self._at] == "[":
            for _ in self._members("]"):
                yield from self._objects(depth + 1)
        elif self._text[self._at] != "{":
            found = self._text[self._at : self._at + 30].splitlines()[0]
            raise self._broken(f"an event must be a JSON object, not {found!r}")
        else:
            try:
                yield self._line_at(self._at), self._value()
            except _TooLongError:
                yield from self._wrapped(depth)

    def _wrapped(self, depth: int) -> Iterator[tuple[int, dict[str, Any]]]:
        """The objects in a wrapper that is too long to parse at once."""
        too_long = self._error(
            f"an event is longer than the limit of {_WINDOWS[-1] // MEBIBYTE} MiB"
        )
        try:
            for _ in self._members("}"):
                self._value()
                first = self._skip(_GAP)
                is_list = first == "[" and _START.match(self._text, self._at)
                if is_list or (first == "{" and self._is_too_long()):
                    yield from self._objects(depth + 1)
                else:
                    self._value()
        except _TooLongError:
            raise too_long from None

    def _is_too_long(self) -> bool:
        start = self._at
        try:
            self._value()
        except _TooLongError:
            return True
        self._at = start
        return False

    def _members(self, closer: str) -> Iterator[None]:
        """Stop at each member of the array or object that starts here. The caller consumes it."""
        self._at += 1
        while (first := self._skip(_GAP)) != closer:
            if not first:
                raise self._error(f"the JSON ends before its closing {closer}")
            self._count()
            yield
        self._at += 1

    def _value(self) -> Any:
        self._count()
        for size in _WINDOWS:
            window = self._text[self._at : self._at + size]
            try:
                value, length = _DECODER.raw_decode(window)
            except RecursionError:
                raise self._error("the JSON is nested too deeply") from None
            except json.JSONDecodeError as error:
                # A window may end inside a string or a word, which then looks like a mistake.
                is_cut = error.pos > size - 16 or error.msg.startswith("Unterminated")
                if len(window) < size or not is_cut:
                    self._at += min(error.pos, len(window.rstrip()))
                    raise self._broken(f"this is not valid JSON: {error.msg.lower()}") from None
            else:
                self._at += length
                return value
        raise _TooLongError

    def _count(self) -> None:
        """Count a member or a value. An event in an array is both."""
        self._values += 1
        if self._values > 2 * limits.MAX_LINES:
            raise InputError(
                f"{self._path} has more than the limit of {limits.MAX_LINES:,} events; split it"
            )

    def _skip(self, pattern: re.Pattern[str]) -> str:
        """Pass over what matches, and return the next character, or "" at the end."""
        match = pattern.match(self._text, self._at)
        assert match
        self._at = match.end()
        return self._text[self._at : self._at + 1]

    def _line_at(self, place: int) -> int:
        self._line += self._text.count("\n", self._counted, place)
        self._counted = place
        return self._line

    def _broken(self, reason: str) -> _BrokenError:
        error = _BrokenError(self._error(reason).problem)
        error.line, error.reason = self._line, reason
        return error

    def _error(self, problem: str) -> InputError:
        return InputError(f"{self._path}, line {self._line_at(self._at)}: {problem}")
