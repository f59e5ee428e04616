"""Giving a command its options, its scenario file and its preset."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from commonack.options.definitions import OPTIONS
from commonack.options.given import PREFIX
from commonack.options.option import Option, flag_name
from commonack.options.scenario import Scenario
from commonack_cli.options.help import GroupedHelp
from commonack_cli.options.origins import given_in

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
