"""Giving a command its options, its scenario file and its preset."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from commonack.errors import InputError
from commonack_cli.options.definitions import OPTIONS, PREFIX, PRESETS, flag_name
from commonack_cli.options.help import GroupedHelp
from commonack_cli.options.origins import label, origin
from commonack_cli.options.scenario import Scenario

F = TypeVar("F", bound=Callable[..., Any])


class Command(GroupedHelp):
    """A command that applies its --preset, and whose errors name an option as the user wrote it."""

    def invoke(self, ctx: click.Context) -> Any:
        for name, value in PRESETS.get(ctx.params.get("preset", ""), {}).items():
            if not origin(ctx, name):
                ctx.params[name] = value
        try:
            return super().invoke(ctx)
        except InputError as error:
            if error.option is None or error.option not in ctx.params:
                raise
            raise InputError(error.problem, option=label(ctx, error.option)) from None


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
            settings = OPTIONS[name] | changes.get(name, {})
            if settings.get("default") is None:
                settings.pop("default", None)
            command = click.option(
                flag_name(name), name, envvar=PREFIX + name.upper(), show_default=True, **settings
            )(command)
        return command

    return decorate


def _load_scenario(context: click.Context, _: click.Parameter, path: str | None) -> None:
    if path is not None:
        scenario = context.meta["scenario"] = Scenario(path, OPTIONS)
        context.default_map = scenario.values
