"""From click's parsing to the lab's `Given`. A flag beats a variable, which beats the scenario."""

import difflib
import logging
import os

import click

from commonack.options.definitions import OPTIONS
from commonack.options.given import PREFIX, Given, Origin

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
