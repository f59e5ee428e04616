"""What an option is, and how a dataclass field defines one."""

import dataclasses
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from numbers import Real
from typing import Any, Literal, NamedTuple, get_args

FilePath = str | os.PathLike[str]

_TRUTHS = {"1": True, "true": True, "yes": True, "on": True, "t": True, "y": True}
_TRUTHS |= {"0": False, "false": False, "no": False, "off": False, "f": False, "n": False}


class Option(NamedTuple):
    """One option, as `options_in` reads it from a field.

    Attributes:
        annotation: the type of its keyword argument.
        parse: reads its value from text, and raises ValueError. It is `bool` for a flag.
        file: whether the value is a path that is read or written. A scenario's paths are relative
            to the scenario, and no file that is read may also be written.
        repeats: whether its flag may be given several times.
        hidden: whether --help leaves it out.
    """

    heading: "Heading"
    help: str
    default: Any
    annotation: Any
    parse: Callable[[str], Any]
    metavar: str | None = None
    choices: tuple[str, ...] = ()
    file: Literal["read", "written"] | None = None
    required: bool = False
    repeats: bool = False
    hidden: bool = False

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


class Heading(NamedTuple):
    """A heading in --help. Its methods make the dataclass fields that define its options.

    The options that `first` names are listed first, and the others in the order of definition.
    """

    title: str
    first: str = ""

    def value(self, metavar: str, help: str, default: Any = None, **more: Any) -> Any:
        """`more` has other attributes of the Option. Without `parse`, the field's type decides."""
        return self._field(default, metavar=metavar, help=help, **more)

    def flag(self, help: str) -> Any:
        return self._field(False, help=help)

    def choice(self, choices: Iterable[str], help: str, default: str | None = None) -> Any:
        return self._field(default, help=help, choices=tuple(choices))

    def input_file(self, help: str, **more: Any) -> Any:
        return self.value("FILE", help, file="read", **more)

    def output_file(self, help: str) -> Any:
        return self.value("FILE", help, file="written")

    def _field(self, default: Any, **attributes: Any) -> Any:
        return dataclasses.field(default=default, metadata={"heading": self, **attributes})


HEADINGS = (
    FRAMES := Heading("Frames", "scheme ack_bits hold_fp round_ms max_fp mtu tag_bytes keyed_only"),
    REPAIR := Heading("Retransmission and repair"),
    BURSTS := Heading("Bursts"),
    DOWNLINKS := Heading("Messages to devices"),
    CHANNELS := Heading("Channel models", "uplink downlink"),
    LORA := Heading("LoRa", "radio region sf"),
    TRAFFIC := Heading("Traffic"),
    REPLAY := Heading("Traffic from a file"),
    FLEETS := Heading("Fleets"),
    NETWORK := Heading(
        "Network", "listen delivery group receive_buffer key_file deny station interface"
    ),
    MONITORING := Heading("Monitoring"),
    FILES := Heading("Files and results", "output log report store pcap json"),
    MQTT := Heading("MQTT"),
    SWEEPS := Heading("Sweeps"),
    GENERAL := Heading("General", "preset"),
)


def options_in(settings: type) -> Iterator[tuple[str, Option]]:
    """The options that a dataclass defines, with their names.

    A field with a plain default defines none. It takes the option of its name from another class.
    """
    for field in dataclasses.fields(settings):
        if field.metadata:
            kind, *_ = get_args(field.type) or [field.type]
            attributes = {"parse": kind if kind in (bool, int, float) else str, **field.metadata}
            yield field.name, Option(default=field.default, annotation=field.type, **attributes)


def field_names(*classes: type) -> list[str]:
    """The names of the options that these dataclasses take."""
    return [field.name for settings in classes for field in dataclasses.fields(settings)]


def flag_name(name: str) -> str:
    return "--" + name.replace("_", "-")


def name_of(key: str) -> str:
    """An option's name from any spelling of it, such as `--Max-Tx`."""
    return key.strip().lower().replace("-", "_").lstrip("_")


def split_varied(vary: Any) -> list[tuple[str, object]]:
    """The (name, values) pairs in a table, or in one or more pairs or texts like `max_tx=1,2`."""
    if not isinstance(vary, Mapping):
        return [_as_pair(item) for item in (vary if is_list(vary) else [vary])]
    pairs: list[tuple[str, object]] = []
    for name, values in vary.items():
        # TOML makes a table of the dotted key in `downlink.snr_db = [...]`.
        if isinstance(values, Mapping):
            pairs += [(f"{name}.{parameter}", inner) for parameter, inner in values.items()]
        else:
            pairs.append((str(name), values))
    return pairs


def _as_pair(item: object) -> tuple[str, object]:
    if isinstance(item, tuple):
        return item
    name, _, values = str(item).partition("=")
    return name, values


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


def as_flags(values: Mapping[str, object]) -> list[str]:
    """The words of a command line that set these options."""
    words = []
    for name, value in values.items():
        if value is True:
            words.append(flag_name(name))
        elif value is not False:
            words += [flag_name(name), as_text(value)]
    return words
