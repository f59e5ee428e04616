"""How a command takes its options, and how its --help is laid out.

click finds the flags on the command line and checks the types of values. Which of a flag, a
variable, the scenario and the preset sets an option is left to `Given`, as in a Python call.
"""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import click

from commonack.errors import InputError
from commonack.options.definitions import EXPERIMENT_OPTIONS, OPTIONS
from commonack.options.given import Given, variable_name
from commonack.options.option import GENERAL, HEADINGS, Option, flag_name
from commonack.options.scenario import Scenario

F = TypeVar("F", bound=Callable[..., Any])
# The widest column of option names. A longer name gets its own line, above its description.
_WIDEST_NAME = 26


def options(*names: str, **changes: dict[str, Any]) -> Callable[[F], F]:
    """A decorator that gives a command the named options and --scenario, as its argument `given`.

    `changes` replaces some attributes of an Option, for this command only.
    """

    def decorate(command: F) -> F:
        command = click.option(
            "--scenario",
            metavar="FILE",
            envvar=variable_name("scenario"),
            help="A TOML file of options. Flags and COMMONACK_* variables override it.",
            is_eager=True,
            expose_value=False,
            callback=_load_scenario,
        )(command)
        for name in reversed(names):
            option = OPTIONS[name]._replace(**changes.get(name, {}))
            command = click.option(flag_name(name), name, cls=_Flag, option=option)(command)
        return command

    return decorate


def _load_scenario(context: click.Context, _: click.Parameter, path: str | None) -> None:
    if path is not None:
        scenario = context.meta["scenario"] = Scenario(path, OPTIONS)
        # With this, --help shows the scenario's values as the defaults.
        context.default_map = scenario.values_for([one.name for one in context.command.params])


class _Flag(click.Option):
    """An option on the command line and in --help. `Command` gives it its value."""

    def __init__(self, declarations: Sequence[str], option: Option) -> None:
        self.option = option
        settings: dict[str, Any]
        if option.parse is bool:
            settings = {"is_flag": True}
        elif option.choices:
            settings = {"type": click.Choice(option.choices, case_sensitive=False)}
        else:
            settings = {"type": option.parse, "metavar": option.metavar}
        if option.default is not None:
            settings["default"] = option.default
        super().__init__(
            declarations,
            help=option.help,
            show_default=True,
            required=option.required,
            multiple=option.repeats,
            hidden=option.hidden,
            **settings,
        )
        self.envvar = variable_name(self.name)

    def handle_parse_result(
        self, ctx: click.Context, opts: Mapping[str, Any], args: list[str]
    ) -> tuple[Any, list[str]]:
        """Keep click from choosing a value by its own order of sources."""
        return None, args


class Command(click.Command):
    """A command whose errors name an option as the user wrote it, and whose --help has examples.

    `examples` holds command lines, each after a # comment that says what it does. `common` names
    the options to list first, separated by spaces, and the others follow under their headings. A
    command with only a few options omits `common`, and gets one plain list.

    `reads_as_simulate` says of a scenario whether the command must make of it just what `simulate`
    does. It then gets all the options of an experiment with their usual defaults, even those for
    which it has another default, or no flag.
    """

    def __init__(
        self,
        *arguments: Any,
        examples: str,
        common: str = "",
        reads_as_simulate: Callable[[Scenario], bool] = lambda scenario: False,
        **more: Any,
    ) -> None:
        super().__init__(*arguments, **more)
        self._reads_as_simulate = reads_as_simulate
        self._examples = examples
        self._common = common.split()
        self._flags = {one.name: one for one in self.params if isinstance(one, _Flag)}

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        parsed, _, occurrences = self.make_parser(ctx).parse_args(list(args))
        # Of any other repeated flag the last one wins. Two keys look like a way to accept both,
        # and using only one would shut the other's devices out.
        if [parameter.name for parameter in occurrences].count("key_file") > 1:
            raise click.UsageError("--key-file is given more than once; give one key", ctx)
        rest = super().parse_args(ctx, args)
        # Parsing is resilient during a shell's completion, when the command line is unfinished.
        if self._flags and not ctx.resilient_parsing:
            flags = {name: text for name, text in parsed.items() if name in self._flags}
            ctx.params["given"] = self._given(ctx, flags)
        return rest

    def _given(self, context: click.Context, flags: Mapping[str, object]) -> Given:
        def convert(name: str, text: object) -> Any:
            if name not in self._flags:
                return OPTIONS[name].convert(text)
            try:
                return self._flags[name].type_cast_value(context, text)
            except click.BadParameter as error:
                raise ValueError(error.message) from None

        # The flags come first, so that `plan` repeats them in the order in which they were typed.
        defaults = {name: self._flags[name].option.default for name in (*flags, *self._flags)}
        scenario = context.meta.get("scenario")
        if scenario and self._reads_as_simulate(scenario):
            defaults |= {name: OPTIONS[name].default for name in EXPERIMENT_OPTIONS}
        given = Given.from_layers(
            defaults, scenario, _variables(defaults), flags, as_flags=True, convert=convert
        )
        for name, flag in self._flags.items():
            if flag.required and given[name] is None:
                raise click.MissingParameter(ctx=context, param=flag)
        return given

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with ctx.params.get("given", Given({})).labelling_errors():
                return super().invoke(ctx)
        except InputError as error:
            # This is one of the command's own flags, which has no variable or scenario key.
            if error.option in ctx.params:
                raise InputError(error.problem, option=flag_name(error.option)) from None
            raise

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        rows = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (row := parameter.get_help_record(ctx)):
                rows[parameter.name] = row
        if not self._common:
            _write_sections(formatter, {"Options": list(rows.values())})
            return
        sections = {"Common options": [rows.pop(name) for name in self._common]}
        sections |= {heading.title: [] for heading in HEADINGS}
        for name, option in OPTIONS.items():
            if name in rows:
                sections[option.heading.title].append(rows.pop(name))
        # Only --scenario and --help are left.
        sections[GENERAL.title] += rows.values()
        _write_sections(formatter, sections)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        _write_examples(formatter, self._examples)


def has_fleets(scenario: Scenario) -> bool:
    return bool(scenario.fleets)


def _variables(names: Iterable[str]) -> dict[str, object]:
    """What the environment sets. An empty variable sets nothing."""
    variables: dict[str, object] = {}
    for name in names:
        if text := os.environ.get(variable_name(name)):
            variables[name] = text.split() if OPTIONS[name].repeats else text
    return variables


class CommandGroup(click.Group):
    """A command whose --help lists the names of its subcommands under `headings`."""

    def __init__(
        self, *arguments: Any, headings: Mapping[str, Sequence[str]], examples: str, **more: Any
    ) -> None:
        super().__init__(*arguments, **more)
        self._headings = headings
        self._examples = examples

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections = {
            heading: [(name, self.commands[name].get_short_help_str(limit=100)) for name in names]
            for heading, names in self._headings.items()
        }
        _write_sections(formatter, sections)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        _write_examples(formatter, self._examples)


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
