"""Scenario files: options in TOML (docs/options.md, "Scenario files")."""

import difflib
import os
import re
import tomllib
from collections.abc import Collection, Mapping
from itertools import takewhile
from operator import eq
from pathlib import Path
from typing import Any

from commonack.errors import InputError
from commonack.files.appender import STDOUT
from commonack.files.channel_option import with_file
from commonack.files.textfile import read_text
from commonack.options.fleets import FleetTableError, read_tables
from commonack.options.option import Option, name_of, split_varied

VERSION = 1
_CHANNELS = ("uplink", "downlink")
# Captures the start of a TOML line: the bracket of a header, if any, and the dotted name.
_KEY = re.compile(r"""\s*(\[*)([^\[\]=#]+)[=\]]""")
# One part of a dotted name. A dot in quotes divides nothing.
_PART = re.compile(r"""(?:"[^"]*"|'[^']*'|[^.])+""")
# The most parts in one dotted name, and in all of a file's names. tomllib needs a kilobyte for each
# part, and its time and memory grow with the square of a name's length.
_MAX_NAME_PARTS, _MAX_PARTS = 8, 10_000
# Matches the marks that divide or end a name, and also strings and comments, to step over them.
_TOKEN = re.compile(
    r"""
      "{3} (?: [^"\\] | \\. | "(?!"") )*+ "{0,5}
    | '{3} (?: [^'] | '(?!'') )*+ '{0,5}
    | " (?: [^"\\\n] | \\. )*+ "?
    | ' [^'\n]* '?
    | \# [^\n]*
    | [.=,\]\n]
    """,
    re.VERBOSE | re.DOTALL,
)
# Advice for common TOML mistakes. The first pattern that matches the bad line is used.
_MISTAKES = {
    r"[^#]*\xa0": "replace the no-break space with a plain one",
    r"\[+\s*[\w.-]+\s*\]+\s*(#|$)": "a table comes only once, and has an ASCII name",
    r"\[[^=]*$": "write a table's name alone and with no spaces, like [fleets.far-meters]",
    r"[^=]*$": "write name = value, and start a title or a note with #",
    r".*=\s*[+-]?\d+,\d": "write decimals with a point, like 0.5",
    r".*=\s*(?i:true|false)\s*(#|$)": "write true or false in lower case",
    r".*=[^#]*;\s*$": "leave out the semicolon",
    r""".*=\s*"[^"]*\\""": "write a path with / in place of \\",
    r""".*=\s*([^\s"'\[\d+-]|\d[\d.]*:)""": 'put text in straight quotes, like "ribbon"',
}


class Scenario:
    """A parsed scenario file, which may set any of the `options`. Raises InputError.

    Attributes:
        values: each option's value as it would be typed on the command line. Relative paths are
            resolved against the scenario's folder.
        fleets: the same for each `[fleets.NAME]`, by the fleet's name.
        varied: what a sweep varies, as (name, values). They are those of `vary`, and the arrays.
    """

    def __init__(self, path: str, options: Mapping[str, Option]) -> None:
        self.path = path
        self._options = options
        self.values: dict[str, str] = {}
        self.fleets: dict[str, dict[str, str]] = {}
        self.varied: list[tuple[str, object]] = []
        self._arrays: set[str] = set()
        self._lines = re.split(r"\r\n?|\n", read_text(path))
        # Check `version` first, or a later version's new options would be reported as misspelt.
        content = sorted(self._parse().items(), key=lambda item: name_of(item[0]) != "version")
        for key, value in content:
            try:
                self._add(key, value)
            except FleetTableError as error:
                raise InputError(f"{self.place_of('fleets', *error.path)}: {error}") from None
            except (ValueError, RecursionError) as error:
                raise InputError(f"{self.place_of(name_of(key))}: {error}") from None

    def values_for(self, names: Collection[str]) -> dict[str, str]:
        """The values of these options. If `vary` is among them, arrays are left to `varied`."""
        left_out = self._arrays if "vary" in names else ()
        return {n: text for n, text in self.values.items() if n in names and n not in left_out}

    def fleets_for(self, names: Collection[str]) -> dict[str, dict[str, str]]:
        """The fleets' tables. If `vary` is among the `names`, arrays are left to `varied`."""
        left_out = self._arrays if "vary" in names else ()
        return {
            fleet: {n: text for n, text in table.items() if f"fleets.{fleet}.{n}" not in left_out}
            for fleet, table in self.fleets.items()
        }

    def resolve(self, name: str, text: str) -> str:
        """An option's value, with any path in it made relative to the scenario."""
        if self._options[name].file and text != STDOUT:
            return self._locate(text)
        return with_file(text, self._locate) if name in _CHANNELS else text

    def place_of(self, *path: str) -> str:
        """The file, and the line that sets an option, or a fleet's: ("fleets", "near", "max_tx").

        If no line has the whole path, as in an inline table, it takes one that has the most of it.
        """
        wanted = [name_of(part) for part in path]
        table: list[str] = []
        best, place = 0, self.path
        for number, line in enumerate(self._lines, 1):
            if key := _KEY.match(line):
                parts = [name_of(part.strip().strip("\"'")) for part in _PART.findall(key[2])]
                if key[1]:
                    table, parts = parts, []
                agreeing = len(list(takewhile(bool, map(eq, wanted, table + parts))))
                if agreeing > best or agreeing == len(wanted) == len(table + parts):
                    best, place = agreeing, f"{self.path}, line {number}"
        return place

    def _parse(self) -> dict[str, Any]:
        text = "\n".join(self._lines) + "\n"
        self._check_names(text)
        try:
            return tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            found = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", str(error), re.DOTALL)
            if not found:
                raise InputError(f"{self.path} is not valid TOML: {error}") from None
            # Redact URLs before quoting the line, since a broker's URL may hold a password.
            line = re.sub(r"://.*", "://...", self._lines[int(found[2]) - 1]).strip()[:80]
            advice = (advice for pattern, advice in _MISTAKES.items() if re.match(pattern, line))
            raise InputError(
                f"{self.path}, line {found[2]}: {line!r} is not valid TOML: "
                + next(advice, found[1])
            ) from None

    def _check_names(self, text: str) -> None:
        """Refuse names that would be too costly to parse, in keys, headers and inline tables."""
        parts, total = 1, 0
        for token in _TOKEN.finditer(text):
            if token[0] == ".":
                parts += 1
            elif token[0] in ("=", "]"):
                parts, total = 1, total + parts
            elif token[0] in (",", "\n"):
                parts = 1
            if parts > _MAX_NAME_PARTS:
                line = text.count("\n", 0, token.start()) + 1
                raise InputError(
                    f"{self.path}, line {line}: a dotted name has over {_MAX_NAME_PARTS} parts; "
                    "if it is text, put it in straight quotes"
                )
            if total > _MAX_PARTS:
                raise InputError(f"{self.path} is over the limit of {_MAX_PARTS:,} names")

    def _add(self, key: str, value: object) -> None:
        name = name_of(key)
        if name == "version":
            if value not in (VERSION, str(VERSION)):
                raise InputError(
                    f"it has version {value!r}; this commonack reads version {VERSION}"
                )
            return
        if name == "vary":
            self.varied += split_varied(value)
            return
        if name == "fleets":
            self._add_fleets(value)
            return
        if isinstance(value, dict | list) and name == "fleet":
            raise InputError("write a fleet's table like [fleets.meters], with an s")
        if isinstance(value, dict):
            raise InputError(
                f"[{key}] is a table; put options at the top level, or in [fleets.NAME]"
            )
        if name == "containers":
            raise InputError("containers belongs in a fleet's table, like [fleets.meters]")
        if name not in self._options:
            close = difflib.get_close_matches(name, [*self._options, "version"], 1)
            hint = f"did you mean {close[0]}?" if close else "`--help` lists the options"
            raise InputError(f"there is no option {key!r}; {hint}")
        if name in self.values:
            raise InputError(f"{name} is set twice")
        self.values[name] = self._text_of(name, value, varied_as=name)

    def _add_fleets(self, tables: object) -> None:
        fleets = read_tables(tables)
        if self.fleets:
            raise FleetTableError("spell fleets the same way in every table", next(iter(fleets)))
        for fleet, table in fleets.items():
            self.fleets[fleet] = {}
            for name, value in table.items():
                try:
                    text = self._text_of(name, value, varied_as=f"fleets.{fleet}.{name}")
                except ValueError as error:
                    raise FleetTableError(str(error), fleet, name) from None
                self.fleets[fleet][name] = text

    def _text_of(self, name: str, value: object, varied_as: str) -> str:
        """An option's value as it would be typed. An array is also noted for a sweep."""
        if isinstance(value, dict):
            raise InputError(f"{name} is a table; give it a value")
        text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
        if "\0" in text:
            raise InputError(f"{name} holds a NUL character")
        if isinstance(value, list) and name != "columns":
            self._arrays.add(varied_as)
            self.varied.append((varied_as, value))
        return self.resolve(name, text)

    def _locate(self, file: str) -> str:
        # Unlike Path.expanduser, os.path's leaves an unknown user's ~ alone, as a shell does.
        return str(Path(self.path).parent / os.path.expanduser(file))  # noqa: PTH111
