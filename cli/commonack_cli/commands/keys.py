"""`commonack keys`."""

from pathlib import Path

import click

from commonack.errors import InputError
from commonack.files.appender import STDOUT
from commonack.files.keyfile import format_c_header, format_key, load_key, save_key, save_secret
from commonack.ids import format_device
from commonack.keys import RootKey
from commonack.options.given import Given
from commonack_cli.command import Command, CommandGroup, options
from commonack_cli.notices import logger

_NEW_EXAMPLE = """
# Make the key of a new network
commonack keys new network.key
"""
_DEVICE_EXAMPLE = """
# Export the keys of device 42
commonack keys device --key-file network.key --id 42 sensor.key
# The same, for firmware to include
commonack keys device --key-file network.key --id 42 --c-header device_keys.h
"""


@click.command(cls=Command, examples=_NEW_EXAMPLE)
@click.argument("file")
@click.option("--if-missing", is_flag=True, help="Succeed if FILE is already a root key.")
def new(file: str, if_missing: bool) -> None:
    """Write a new root key to FILE, which only you can read."""
    if file == STDOUT:
        click.echo(format_key(RootKey.generate()), nl=False)
        return
    try:
        save_key(RootKey.generate(), file)
    except InputError:
        # Check for the file only after failing to create it, since another container that started
        # at the same time may just have written it.
        if not (if_missing and Path(file).exists()):
            raise
        if not isinstance(load_key(file), RootKey):
            raise InputError(f"{file} is one device's key, not a root key") from None
    else:
        logger.info("wrote a new root key to %s", file)


@click.command(cls=Command, examples=_DEVICE_EXAMPLE)
@click.argument("file", default=STDOUT)
@click.option("--c-header", is_flag=True, help="Write a header for C firmware, not a key file.")
@options("key_file", "id", id={"required": True})
def device(file: str, c_header: bool, given: Given) -> None:
    """Write the keys of device --id to FILE, or to standard output.

    They let it send as itself and check frames, and reveal nothing of any other device's keys.
    """
    key = load_key(given["key_file"]).for_device(given["id"])
    text = format_c_header(key) if c_header else format_key(key)
    if file == STDOUT:
        click.echo(text, nl=False)
        return
    save_secret(text, file)
    logger.info("wrote the keys of device 0x%s to %s", format_device(key.device), file)


@click.group(
    cls=CommandGroup,
    commands=[new, device],
    headings={"Commands": ["new", "device"]},
    examples=_NEW_EXAMPLE + _DEVICE_EXAMPLE,
)
def keys() -> None:
    """Make a network's root key, or export one device's keys."""
