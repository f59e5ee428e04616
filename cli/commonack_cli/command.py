"""The layout of --help: named groups with the common options first, and then examples."""

import difflib
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import click

from commonack.options.definitions import OPTIONS
from commonack.options.given import PREFIX, Given, Origin
from commonack.options.option import HEADINGS, Option, flag_name
from commonack.options.scenario import Scenario

_COMMON, _GENERAL = "Common options", "General"
# The widest column of option names. A longer name gets its own line, above its description.
_WIDEST_NAME = 26


class GroupedHelp(click.Command):
    """A command whose --help lists its options under headings, and ends with examples.

    `examples` holds command lines, each after a # comment that says what it does. `common` names
    the options to list first, separated by spaces. A command with only a few options omits
    `common`, and gets one plain list.
    """

    def __init__(self, *arguments: Any, examples: str, common: str = "", **more: Any) -> None:
        super().__init__(*arguments, **more)
        self.examples = examples
        self.common = common.split()

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        rows = {
            parameter.name or "": row
            for parameter in self.get_params(ctx)
            if isinstance(parameter, click.Option) and (row := parameter.get_help_record(ctx))
        }
        sections: dict[str, list[tuple[str, str]]]
        if self.common:
            sections = {_COMMON: [rows.pop(name) for name in self.common]}
            sections |= {heading.title: [] for heading in HEADINGS}
            for name in (name for name in OPTIONS if name in rows):
                sections[OPTIONS[name].heading.title].append(rows.pop(name))
            # --scenario and --help, which are in no group.
            sections[_GENERAL] += rows.values()
        else:
            sections = {"Options": list(rows.values())}
        _write_sections(formatter, sections)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        _write_examples(formatter, self.examples)


class CommandGroups(click.Group):
    """A command whose subcommands are listed under headings, in the order given."""

    def __init__(
        self,
        *arguments: Any,
        groups: Mapping[str, Sequence[click.Command]],
        examples: str,
        **more: Any,
    ) -> None:
        more["commands"] = [command for commands in groups.values() for command in commands]
        super().__init__(*arguments, **more)
        self.groups = groups
        self.examples = examples

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections = {
            heading: [(one.name or "", one.get_short_help_str(limit=100)) for one in commands]
            for heading, commands in self.groups.items()
        }
        _write_sections(formatter, sections)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        _write_examples(formatter, self.examples)


def _write_sections(
    formatter: click.HelpFormatter, sections: Mapping[str, Sequence[tuple[str, str]]]
) -> None:
    # Pad every name alike, so that the descriptions of all sections start in one column.
    width = min(max(len(name) for rows in sections.values() for name, _ in rows), _WIDEST_NAME)
    for heading, rows in sections.items():
        if rows:
            with formatter.section(heading):
                formatter.write_dl([(name.ljust(width), text) for name, text in rows], width)


def _write_examples(formatter: click.HelpFormatter, examples: str) -> None:
    with formatter.section("Examples"):
        for line in filter(None, examples.splitlines()):
            # Not wrapped, so that a command can be copied as one line.
            formatter.write(f"{'':{formatter.current_indent}}{line}\n")


F = TypeVar("F", bound=Callable[..., Any])


class Command(GroupedHelp):
    """A command that applies its --preset, and whose errors name an option as the user wrote it."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        # Of any other repeated flag the last one wins. Two keys look like a way to accept both,
        # and using only one would shut the other's devices out.
        _, _, given = self.make_parser(ctx).parse_args(list(args))
        if sum(parameter.name == "key_file" for parameter in given) > 1:
            raise click.UsageError("--key-file is given more than once; give one key", ctx)
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        ctx.params.update(given_in(ctx).with_preset())
        with given_in(ctx).labelling_errors():
            return super().invoke(ctx)


def options(*names: str, **changes: dict[str, Any]) -> Callable[[F], F]:
    """A decorator that gives a command the named options, and --scenario.

    `changes` overrides an option's `click.option` arguments for this command only.
    """

    def decorate(command: F) -> F:
        command = click.option(
            "--scenario",
            metavar="FILE",
            envvar=PREFIX + "SCENARIO",
            help="A TOML file of options. Flags and COMMONACK_* variables override it.",
            is_eager=True,
            expose_value=False,
            callback=_load_scenario,
        )(command)
        for name in reversed(names):
            settings = _for_click(OPTIONS[name]) | changes.get(name, {})
            if settings.get("default") is None:
                settings.pop("default", None)
            command = click.option(
                flag_name(name), name, envvar=PREFIX + name.upper(), show_default=True, **settings
            )(command)
        return command

    return decorate


def _for_click(option: Option) -> dict[str, Any]:
    """The arguments of `click.option`."""
    if option.parse is bool:
        return {"help": option.help, "is_flag": True}
    kind = click.Choice(option.choices, case_sensitive=False) if option.choices else option.parse
    return {
        **{"metavar": option.metavar, "help": option.help, "default": option.default},
        **{"type": kind, "required": option.required, "multiple": option.repeats},
    }


def _load_scenario(context: click.Context, _: click.Parameter, path: str | None) -> None:
    if path is not None:
        scenario = context.meta["scenario"] = Scenario(path, OPTIONS)
        context.default_map = scenario.values_for(
            [one.name or "" for one in context.command.params]
        )


_ORIGINS = {
    "COMMANDLINE": Origin.FLAG,
    "ENVIRONMENT": Origin.VARIABLE,
    "DEFAULT_MAP": Origin.SCENARIO,
}


def given_in(context: click.Context) -> Given:
    """A command's options, as far as click has parsed them."""
    names = [parameter.name for parameter in context.command.params if parameter.name]
    sources = {name: context.get_parameter_source(name) for name in names}
    origins = {n: _ORIGINS[s.name] for n, s in sources.items() if s and s.name in _ORIGINS}
    return Given(context.params, origins, context.meta.get("scenario"), as_flags=True)


def warn_of_misspelt_variables() -> None:
    known = [name.upper() for name in (*OPTIONS, "scenario", "pure_python")]
    for variable in os.environ:
        name = variable.removeprefix(PREFIX)
        if name != variable and name not in known:
            for meant in difflib.get_close_matches(name, known, 1, 0.75):
                message = "%s is ignored; did you mean %s?"
                logging.getLogger("commonack").warning(message, variable, PREFIX + meant)
