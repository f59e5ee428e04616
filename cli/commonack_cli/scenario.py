"""Scenario files: options in TOML (docs/options.md, "Scenario files")."""

import difflib
import tomllib
from collections.abc import Collection
from pathlib import Path

from commonack.channels import with_file
from commonack.errors import InputError
from commonack.jsonlines import STDOUT
from commonack.textfile import read_text

VERSION = 1
_FILES = ("traffic", "key_file", "output", "log", "report", "out")
_CHANNELS = ("uplink", "downlink")


def read_scenario(path: str, names: Collection[str]) -> dict[str, str]:
    """Each option's value as it would be typed. Paths are relative to the scenario."""

    def locate(file: str) -> str:
        return str(Path(path).parent / Path(file).expanduser())

    try:
        content = tomllib.loads(read_text(path).replace("\r\n", "\n").replace("\r", "\n"))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    version = content.pop("version", VERSION)
    if version != VERSION:
        raise InputError(f"{path} has version {version!r}; this commonack reads version {VERSION}")
    values: dict[str, str] = {}
    for key, value in content.items():
        name = key.strip().lower().replace("-", "_").lstrip("_")
        if isinstance(value, dict):
            raise InputError(f"{path}: [{key}] is a table; put every option at the top level")
        if name not in names:
            close = difflib.get_close_matches(name, names, 1)
            hint = f"did you mean {close[0]}?" if close else "`--help` lists the options"
            raise InputError(f"{path}: there is no option {key!r}; {hint}")
        if name in values:
            raise InputError(f"{path}: {name} is set twice")
        text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
        if "\0" in text:
            raise InputError(f"{path}: {name} holds a NUL character")
        if name in _FILES and text != STDOUT:
            text = locate(text)
        elif name in _CHANNELS:
            text = with_file(text, locate)
        values[name] = text
    return values
