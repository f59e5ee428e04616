"""Where an option's value came from. A flag beats a variable, which beats the scenario."""

import difflib
import logging
import os
from enum import IntEnum

import click

from commonack_cli.options.definitions import OPTIONS, PREFIX, flag_name


class Origin(IntEnum):
    """The source of an option's value, in rising order of precedence.

    Only DEFAULT is falsy, so an Origin's truth says whether the user set the option.
    """

    DEFAULT = 0
    SCENARIO = 1
    VARIABLE = 2
    FLAG = 3


_ORIGINS = {
    "COMMANDLINE": Origin.FLAG,
    "ENVIRONMENT": Origin.VARIABLE,
    "DEFAULT_MAP": Origin.SCENARIO,
}


def origin(context: click.Context, name: str) -> Origin:
    source = context.get_parameter_source(name)
    return _ORIGINS.get(source.name if source else "", Origin.DEFAULT)


def label(context: click.Context, name: str) -> str:
    """An option as the user wrote it, for an error message."""
    match origin(context, name):
        case Origin.VARIABLE:
            return f"{flag_name(name)} (from {PREFIX}{name.upper()})"
        case Origin.SCENARIO:
            return f"{flag_name(name)} (from {context.meta['scenario'].place_of(name)})"
    return flag_name(name)


def scenario_file(context: click.Context) -> str | None:
    return context.meta["scenario"].path if "scenario" in context.meta else None


def warn_of_misspelt_variables() -> None:
    known = [name.upper() for name in (*OPTIONS, "scenario")]
    for variable in os.environ:
        name = variable.removeprefix(PREFIX)
        if name != variable and name not in known:
            for meant in difflib.get_close_matches(name, known, 1, 0.75):
                message = "%s is ignored; did you mean %s?"
                logging.getLogger("commonack").warning(message, variable, PREFIX + meant)
