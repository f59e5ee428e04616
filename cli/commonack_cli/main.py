"""The entry point: the table of commands, and how errors become exit statuses."""

import signal
import sys

import click

from commonack.errors import CommonackError, InputError
from commonack_cli.commands import (
    basestation,
    bridge,
    device,
    experiment,
    figures,
    inspect,
    keys,
    messages,
    plan,
    report,
)
from commonack_cli.options.definitions import OPTIONS, label, warn_of_misspelt_variables
from commonack_cli.printing.notices import logger, show_messages


@click.group(
    commands=[
        experiment.run,
        experiment.simulate,
        basestation.basestation,
        device.device,
        keys.keys,
        report.report,
        messages.messages,
        plan.plan,
        inspect.inspect,
        bridge.bridge,
        figures.figures,
    ],
    epilog="Start with `commonack run`, which needs no key or file.",
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="commonack")
def commonack() -> None:
    """Acknowledge many devices with one short multicast frame.

    Every option can also be a variable, such as COMMONACK_ACK_BITS, or a line in a --scenario file.
    """
    warn_of_misspelt_variables()


def _describe(error: click.UsageError) -> str:
    if type(error) is click.BadParameter and error.ctx and error.param:
        name = error.param.name or ""
        if name in OPTIONS:
            return f"{label(error.ctx, name)}: {error.message}"
    return error.format_message()


def main() -> None:
    """Exit with 2 for a user's mistake, and with 1 for a failed run."""
    show_messages()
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
