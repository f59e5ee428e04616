"""`commonack messages`."""

import click

from commonack.errors import RunError
from commonack.files.appender import STDOUT
from commonack_basestation.delivery.collector import open_output
from commonack_basestation.delivery.store.store_file import read_store
from commonack_cli.command import Command

_EXAMPLES = """
# Print all that a station has stored
commonack messages messages.db
"""


@click.command(cls=Command, examples=_EXAMPLES)
@click.argument("file")
def messages(file: str) -> None:
    """Print the messages in a station's --store, oldest first.

    The lines are those of --output. The station may be running.
    """
    with open_output(STDOUT) as deliver:
        try:
            for page in read_store(file):
                deliver(page)
        except RunError as error:
            # A broken pipe is no error: a reader such as `head` has seen enough.
            if not isinstance(error.__cause__, BrokenPipeError):
                raise
