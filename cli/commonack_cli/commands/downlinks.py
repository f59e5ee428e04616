"""`commonack send` and `commonack downlinks`, which work on the queue in a station's store."""

import os
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

import click
import msgspec

from commonack.errors import InputError, RunError
from commonack.files.appender import STDOUT
from commonack.files.sqlite.database import open_as_guest
from commonack.ids import parse_device
from commonack.options.station import parse_duration
from commonack.wire.uplink import MAX_PAYLOAD
from commonack_basestation.delivery.store.schema import FORMAT
from commonack_basestation.downlinks.message import (
    MessageState,
    QueuedMessage,
    as_json,
    bytes_of_hex,
    checked_id,
    new_message,
    unknown_message,
)
from commonack_basestation.downlinks.queue import DownlinkQueue
from commonack_cli.command import Command
from commonack_cli.notices import logger

T = TypeVar("T")

_CHECK_SECONDS = 0.1
_SEND_EXAMPLES = """
# Queue a message for device 42, and print its id
commonack send messages.db --id 42 interval=60
# Send two bytes, give up after an hour, and wait for the result
commonack send messages.db --id 0x2a --hex 01ff --expires 1h --wait
"""
_DOWNLINKS_EXAMPLES = """
# See which messages are waiting, and why
commonack downlinks messages.db
# See all of one device's messages, with their results
commonack downlinks messages.db --id 42 --all
"""
_DEVICE_HELP = "The device's identifier, decimal or 0x hex."


@click.command(cls=Command, examples=_SEND_EXAMPLES)
@click.argument("store")
@click.argument("text", required=False)
@click.option("--id", metavar="N", required=True, help=_DEVICE_HELP)
@click.option("--hex", metavar="DIGITS", help="Send these bytes, in place of TEXT.")
@click.option("--file", metavar="FILE", help="Send this file's bytes; - is standard input.")
@click.option("--expires", metavar="DURATION", help="Give up after this long, as in 90s or 2d.")
@click.option("--reference", metavar="NAME", help="Queue nothing if this name was used before.")
@click.option("--wait", is_flag=True, help="Print the result, and exit 1 unless it is delivered.")
def send(
    *,
    store: str,
    text: str | None,
    id: str,
    hex: str | None,
    file: str | None,
    expires: str | None,
    reference: str | None,
    wait: bool,
) -> None:
    """Queue a message for one device, in a station's --store.

    It prints the message as a JSON line. The station need not be running. The message leaves after
    one of the device's next uplinks.
    """
    message = new_message(
        parse_device(id),
        _payload(text, hex, file),
        time.time(),
        expires_in=None if expires is None else parse_duration(expires, "expires"),
        reference=reference,
    )
    queued = _with_queue(store, lambda queue: queue.add(message))
    if wait:
        _wait_for(store, queued.id)
    else:
        _print([queued])


@click.command(cls=Command, examples=_DOWNLINKS_EXAMPLES)
@click.argument("store")
@click.option("--id", metavar="N", help="List only this device's, decimal or 0x hex.")
@click.option("--all", "ended", is_flag=True, help="Also list those that have ended.")
@click.option("--cancel", metavar="ID", help="Cancel this message, or exit 1 if it is too late.")
@click.option("--wait", metavar="ID", help="Print its result, and exit 1 unless it is delivered.")
def downlinks(
    *, store: str, id: str | None, ended: bool, cancel: str | None, wait: str | None
) -> None:
    """List the messages that wait for devices, or cancel one.

    It prints them as JSON lines, oldest first. The station may be running.
    """
    if (id is not None or ended) + (cancel is not None) + (wait is not None) > 1:
        raise InputError("--cancel and --wait each take a message's id, and no other option")
    if cancel is not None:
        wanted = checked_id(cancel)
        message = _with_queue(store, lambda queue: queue.cancel(wanted, time.time()))
        _print_result(wanted, message, MessageState.CANCELLED)
    elif wait is not None:
        _wait_for(store, checked_id(wait))
    else:
        device = None if id is None else parse_device(id)
        _print(_with_queue(store, lambda queue: queue.messages(device, ended=ended)))


def _payload(text: str | None, hex: str | None, file: str | None) -> bytes:
    if [text, hex, file].count(None) != 2:
        raise InputError("give the message in one way: as TEXT, with --hex or with --file")
    if text is not None:
        return os.fsencode(text)
    return bytes_of_hex(hex) if hex is not None else _read(str(file))


def _read(file: str) -> bytes:
    try:
        with sys.stdin.buffer if file == STDOUT else Path(file).open("rb") as source:
            data = source.read(MAX_PAYLOAD + 1)
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}", option="file") from None
    if len(data) > MAX_PAYLOAD:
        raise InputError(f"{file} is longer than the limit of {MAX_PAYLOAD} bytes", option="file")
    return data


def _with_queue(store: str, job: Callable[[DownlinkQueue], T]) -> T:
    """Do one short job. The store isn't held open, so that an operator may move it meanwhile."""
    with open_as_guest(store, FORMAT) as database:
        queue = DownlinkQueue(database)
        # No station may be running to do this.
        queue.expire(time.time())
        return job(queue)


def _wait_for(store: str, id: str) -> None:
    reason = None
    while (message := _with_queue(store, lambda queue: queue.get(id))) and not message.ended:
        if message.reason != reason:
            reason = message.reason
            logger.info("the message %s is waiting: %s", id, message.explanation)
        time.sleep(_CHECK_SECONDS)
    _print_result(id, message, MessageState.DELIVERED)


def _print_result(id: str, message: QueuedMessage | None, hoped_for: MessageState) -> None:
    if message is None:
        raise unknown_message(id)
    _print([message])
    if message.state is not hoped_for:
        raise RunError(f"the message {id} has ended as {message.state}")


def _print(messages: Iterable[QueuedMessage]) -> None:
    for message in messages:
        click.echo(msgspec.json.encode(as_json(message)))
