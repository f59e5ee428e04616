"""The entry point: the table of commands, and how errors become exit statuses."""

import io
import signal
import sys

import click

from commonack import kernel
from commonack.errors import CommonackError, InputError
from commonack.options.definitions import OPTIONS
from commonack_cli.command import CommandGroups, given_in, warn_of_misspelt_variables
from commonack_cli.commands import (
    basestation,
    bridge,
    check,
    device,
    experiment,
    figures,
    gateway,
    inspect,
    keys,
    messages,
    plan,
    report,
)
from commonack_cli.notices import logger, show_notices

_KERNEL = "kernel: " + (
    "compiled" if kernel.in_use else f"Python, since {kernel.absence}".replace("%", "%%")
)
_EXAMPLES = """
# Start here. It needs no key or file
commonack run
# See a command's options and examples
commonack run --help
"""


@click.group(
    cls=CommandGroups,
    groups={
        "Experiments": [
            experiment.run,
            experiment.simulate,
            experiment.sweep,
            plan.plan,
            report.report,
            figures.figures,
        ],
        "Running a network": [
            keys.keys,
            basestation.basestation,
            device.device,
            bridge.bridge,
            gateway.gateway,
        ],
        "Looking inside": [messages.messages, inspect.inspect, check.check],
    },
    examples=_EXAMPLES,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="commonack", message=f"%(prog)s, version %(version)s\n{_KERNEL}")
def commonack() -> None:
    """Acknowledge many devices with one short multicast frame.

    Every option can also be a variable, such as COMMONACK_ACK_BITS, or a line in a --scenario file.
    """
    warn_of_misspelt_variables()


def _describe(error: click.UsageError) -> str:
    """A usage error's text. A bad value is labelled with the flag, variable or file that set it."""
    if type(error) is click.BadParameter and error.ctx and error.param:
        name = error.param.name or ""
        if name in OPTIONS:
            return f"{given_in(error.ctx).label(name)}: {error.message}"
    return error.format_message()


def main() -> None:
    """Run the command. The exit status is 2 for a user's mistake, and 1 for a failed run."""
    show_notices()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Escape characters that can't be encoded. On Windows a pipe uses a legacy code page, which
        # may lack a character in a user's file name.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = commonack.main(prog_name="commonack", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        status = 2
    except click.UsageError as error:
        logger.error("%s", _describe(error))
        status = 2
    except CommonackError as error:
        logger.error("%s", error)
        status = 2 if isinstance(error, InputError) else 1
    except click.Abort:
        status = 128 + signal.SIGINT
    sys.exit(status)
