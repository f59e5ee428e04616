"""python -m docs.generate: write options.md's tables, keywords.py's types and options.env."""

import inspect
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from textwrap import fill
from typing import get_args

import click

from commonack.options import keywords
from commonack.options.definitions import EXPERIMENT_OPTIONS, FLEET_OPTIONS, OPTIONS
from commonack.options.given import variable_name
from commonack.options.option import HEADINGS, flag_name
from commonack_basestation import serve
from commonack_cli.main import commonack
from commonack_device import connect
from commonack_lab import plan, run, simulate, sweep

PAGE = Path(__file__).with_name("options.md")
KEYWORDS = Path(keywords.__file__)
VARIABLES = PAGE.parents[1] / "docker/options.env"
# Replicas can't share an identifier or an input, and each has one interface. Each finds its own
# number, from which its fleet follows.
_NOT_FOR_CONTAINERS = {"id", "stdin", "interface", "container", "fleet"}
_PLACE = re.compile(r"(<!-- generated: (.*?) -->\n).*?(<!-- end -->)", re.DOTALL)
_STATED_DEFAULT = re.compile(r"(.*?)(?:  \[default: (.*)\])?", re.DOTALL)
# What a help text means as code: options, models, names in capitals, and addresses.
_CODE = re.compile(r"`.*?`|(--[a-z][a-z-]+|\S*[a-z\]]:[^\s]*[^\s,.]|COMMONACK_\*|\w+=\S*[^\s,.])")


def with_current_tables(page: str) -> str:
    """Raises KeyError unless the page has a place for each table."""
    tables = _tables()
    page = _PLACE.sub(lambda place: f"{place[1]}\n{tables.pop(place[2])}\n{place[3]}", page)
    if tables:
        raise KeyError(f"{PAGE.name} has no place for {', '.join(tables)}")
    return page


def with_current_keywords(source: str) -> str:
    """The text of keywords.py, with its classes made anew from the signatures of the calls."""
    of_simulate, of_run, of_sweep = _keywords(simulate), _keywords(run), _keywords(sweep)
    of_experiment = [line for line in of_simulate if line in of_sweep]
    classes = [
        _typed_dict("Serve", _keywords(serve)),
        _typed_dict("Connect", _keywords(connect)),
        _typed_dict("Experiment", of_experiment),
        _typed_dict("Simulate", of_simulate[len(of_experiment) :], "ExperimentKeywords"),
        _typed_dict("Run", of_run[len(of_simulate) :], "SimulateKeywords"),
        _typed_dict("Plan", _keywords(plan)[len(of_run) :], "RunKeywords"),
        _typed_dict("Sweep", of_sweep[len(of_experiment) :], "ExperimentKeywords"),
    ]
    head, _, _ = source.partition("class ")
    return head + "\n\n".join(classes)


def with_current_variables(text: str) -> str:
    """The text of options.env: the daemons' variables that the Compose file doesn't set itself."""
    daemons = [commonack.commands[name] for name in ("basestation", "device")]
    flags = {str(one.name) for daemon in daemons for one in daemon.params}
    # With fleets, the daemons also read the options that only an experiment has.
    names = {*flags, *EXPERIMENT_OPTIONS} - _NOT_FOR_CONTAINERS
    compose = (PAGE.parents[1] / "docker-compose.yml").read_text("utf-8")
    variables = sorted(one for one in map(variable_name, names) if f" {one}:" not in compose)
    comments = [line for line in text.splitlines() if line.startswith("#")]
    return "".join(f"{line}\n" for line in [*comments, *variables])


def _keywords(call: Callable[..., object]) -> list[str]:
    """A line for each option that the call's `**options` stands for. `scheme` has overloads."""
    return [
        f"{name}: {_type_text(parameter.annotation)}"
        for name, parameter in inspect.signature(call).parameters.items()
        if name in OPTIONS and name != "scheme"
    ]


def _type_text(annotation: object) -> str:
    members = map(inspect.formatannotation, get_args(annotation) or [annotation])
    text = " | ".join(members).replace("NoneType", "None").replace("'", '"')
    return text.replace("collections.abc.", "").replace("str | os.PathLike[str]", "FilePath")


def _typed_dict(name: str, lines: Iterable[str], base: str = "TypedDict") -> str:
    body = "".join(f"    {line}\n" for line in lines)
    return f"class {name}Keywords({base}, total=False):\n{body}"


def _tables() -> dict[str, str]:
    commands = dict(_commands_of(commonack))
    taken = {
        name: {o.name: o for o in command.params if isinstance(o, click.Option) and not o.hidden}
        for name, command in commands.items()
    }
    rows: dict[str, list[list[str]]] = {heading.title: [] for heading in HEADINGS}
    usual = {}
    for name, option in OPTIONS.items():
        values = option.metavar or "|".join(option.choices)
        usual[name] = _cells(name, values, option.default, option.help)
        takers = ", ".join(command for command, own in taken.items() if name in own)
        if not takers:
            # An option that only a fleet's table has is no flag.
            usual[name][0], takers = f"`{name} = {values}`", "a scenario"
        rows[option.heading.title].append([*usual[name], takers])
    differences = [
        [f"`{command}`", *cells]
        for command, own in taken.items()
        for name, one in own.items()
        if name and name != "scenario"
        if (cells := _click_cells(name, one))[1:] != usual.get(name, [])[1:]
    ]
    jobs = ([f"`{_usage(n, c)}`", _prose(c.get_short_help_str(100))] for n, c in commands.items())
    return {
        "Commands": _table(["Command", "Job"], jobs),
        **{name: _table(["Option", "Default", "Meaning", "In"], own) for name, own in rows.items()},
        "A fleet's options": fill(", ".join(f"`{name}`" for name in FLEET_OPTIONS), 100) + "\n",
        "Differences": _table(["Command", "Option", "Default", "Meaning"], differences),
    }


def _commands_of(group: click.Group, prefix: str = "") -> Iterator[tuple[str, click.Command]]:
    for name, command in group.commands.items():
        if isinstance(command, click.Group):
            yield from _commands_of(command, f"{name} ")
        else:
            yield prefix + name, command


def _usage(name: str, command: click.Command) -> str:
    return " ".join([name, *command.collect_usage_pieces(click.Context(command))[1:]])


def _click_cells(name: str, option: click.Option) -> list[str]:
    default = option.default if isinstance(option.default, str | int | float) else None
    return _cells(name, option.metavar or "", default, option.help or "")


def _cells(name: str, values: str, default: object, help: str) -> list[str]:
    """An option's flag, default and meaning. A help text may end with its default in words."""
    parts = _STATED_DEFAULT.fullmatch(help)
    assert parts
    has_value = default is not None and default is not False
    shown = _prose(parts[2]) if parts[2] else f"`{default}`" if has_value else ""
    return [f"`{flag_name(name)} {values}".rstrip() + "`", shown, _prose(parts[1])]


def _prose(text: str) -> str:
    return _CODE.sub(lambda match: f"`{match[1]}`" if match[1] else match[0], text)


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "".join(
        "| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |\n" for line in lines
    )


if __name__ == "__main__":
    PAGE.write_text(with_current_tables(PAGE.read_text("utf-8")), "utf-8")
    KEYWORDS.write_text(with_current_keywords(KEYWORDS.read_text("utf-8")), "utf-8")
    VARIABLES.write_text(with_current_variables(VARIABLES.read_text("utf-8")), "utf-8")
