"""The entry point: the table of commands, and how errors become exit statuses."""

import difflib
import io
import os
import signal
import sys
from collections.abc import Iterator, Mapping
from importlib import import_module

import click

from commonack import kernel
from commonack.errors import CommonackError, InputError
from commonack.options.definitions import OPTIONS
from commonack.options.given import PREFIX
from commonack_cli.command import CommandGroup
from commonack_cli.notices import logger, show_notices

# The commands, under their headings in --help.
_HEADINGS = {
    "Experiments": ["run", "simulate", "sweep", "plan", "report", "figures", "containers"],
    "Running a network": ["keys", "basestation", "device", "bridge", "gateway"],
    "Messages to devices": ["send", "downlinks"],
    "Looking inside": ["preview", "messages", "inspect", "check"],
}
# Any other command is in the module of its own name.
_MODULES = dict.fromkeys(["run", "simulate", "sweep", "report"], "experiments")
_MODULES |= dict.fromkeys(["plan", "figures"], "analysis")
_MODULES |= {"send": "downlinks"}
_KERNEL = "compiled" if kernel.in_use else f"Python, since {kernel.absence}"
# click fills this in with the % operator.
_VERSION = "%(prog)s, version %(version)s\nkernel: " + _KERNEL.replace("%", "%%")
_EXAMPLES = """
# Start here. It needs no key or file
commonack run
# See a command's options and examples
commonack run --help
"""


class _CommandTable(Mapping[str, click.Command]):
    """The commands by name. Each is imported when it is needed, so a daemon loads only its own."""

    _names = tuple(name for names in _HEADINGS.values() for name in names)

    def __getitem__(self, name: str) -> click.Command:
        if name not in self._names:
            raise KeyError(name)
        module = import_module(f"commonack_cli.commands.{_MODULES.get(name, name)}")
        command: click.Command = getattr(module, name)
        return command

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


@click.group(
    cls=CommandGroup,
    commands=_CommandTable(),
    headings=_HEADINGS,
    examples=_EXAMPLES,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="commonack", message=_VERSION)
def commonack() -> None:
    """Acknowledge many devices with one short multicast frame.

    Every option can also be a variable, such as COMMONACK_ACK_BITS, or a line in a --scenario file.
    """
    _warn_of_misspelt_variables()


def _warn_of_misspelt_variables() -> None:
    known = [name.upper() for name in (*OPTIONS, "scenario", "pure_python")]
    for variable in os.environ:
        name = variable.removeprefix(PREFIX)
        if name != variable and name not in known:
            for meant in difflib.get_close_matches(name, known, n=1, cutoff=0.75):
                logger.warning("%s is ignored; did you mean %s?", variable, PREFIX + meant)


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
        logger.error("%s", error.format_message())
        status = 2
    except CommonackError as error:
        logger.error("%s", error)
        status = 2 if isinstance(error, InputError) else 1
    except click.Abort:
        status = 128 + signal.SIGINT
    sys.exit(status)
