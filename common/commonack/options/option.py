"""What an option is: its help, its default, and how its value is read."""

import os
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

_TRUTHS = {"1": True, "true": True, "yes": True, "on": True, "t": True, "y": True}
_TRUTHS |= {"0": False, "false": False, "no": False, "off": False, "f": False, "n": False}


class Option(NamedTuple):
    """One option. `group` is its heading in --help.

    `parse` reads its value from text, and raises ValueError. It is `bool` for a flag. `repeats` is
    for a flag that may be given several times.
    """

    group: str
    metavar: str | None
    help: str
    default: Any
    parse: Callable[[str], Any]
    choices: tuple[str, ...] = ()
    required: bool = False
    repeats: bool = False

    def convert(self, value: object) -> Any:
        """The option's value, from text or from what a program passed. Raises ValueError."""
        if self.repeats:
            return value
        text = as_text(value)
        if "\0" in text:
            raise ValueError("it holds a NUL character")
        if self.choices:
            if text.lower() not in self.choices:
                raise ValueError(f"{text!r} is not one of {', '.join(self.choices)}")
            return text.lower()
        try:
            return _TRUTHS[text.strip().lower()] if self.parse is bool else self.parse(text)
        except (KeyError, ValueError):
            kinds: dict[object, str] = {bool: "true or false", int: "an integer", float: "a number"}
            if self.parse not in kinds:
                raise
            raise ValueError(f"{text!r} is not {kinds[self.parse]}") from None


class Group(NamedTuple):
    """A heading in --help, which makes the options that stand under it."""

    name: str

    def value(
        self,
        metavar: str,
        help: str,
        default: Any = None,
        parse: Callable[[str], Any] | None = None,
        **more: Any,
    ) -> Option:
        """Without `parse`, the value has its default's type, or else is text."""
        parse = parse or (str if default is None else type(default))
        return Option(self.name, metavar, help, default, parse, **more)

    def flag(self, help: str) -> Option:
        return Option(self.name, None, help, False, bool)

    def choice(self, choices: Iterable[str], help: str, default: str | None) -> Option:
        return Option(self.name, None, help, default, str, tuple(choices))


def flag_name(name: str) -> str:
    return "--" + name.replace("_", "-")


def name_of(key: str) -> str:
    """An option's name from any spelling of it, such as `--Max-Tx`."""
    return key.strip().lower().replace("-", "_").lstrip("_")


def split_varied(vary: Any) -> list[tuple[str, object]]:
    """The (name, values) pairs in a table, or in one or more pairs or texts like `max_tx=1,2`."""
    if not isinstance(vary, Mapping):
        items = vary if is_list(vary) else [vary]
        return [one if isinstance(one, tuple) else str(one).partition("=")[::2] for one in items]
    pairs: list[tuple[str, object]] = []
    for name, values in vary.items():
        # TOML makes a table of the dotted key in `downlink.snr_db = [...]`.
        if isinstance(values, Mapping):
            pairs += [(f"{name}.{parameter}", inner) for parameter, inner in values.items()]
        else:
            pairs.append((str(name), values))
    return pairs


def is_list(value: object) -> bool:
    """Whether a value stands for several, as a list, a range or an array does."""
    is_one = isinstance(value, str | bytes | os.PathLike) or getattr(value, "ndim", 1) == 0
    return isinstance(value, Iterable) and not is_one


def as_text(value: Any) -> str:
    """A value as it would be typed on the command line."""
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if is_list(value):
        return ",".join(map(as_text, value))
    # A whole number often comes as a float, such as 1e6 or an element of an array.
    return str(value).removesuffix(".0") if isinstance(value, Real) else str(value)
