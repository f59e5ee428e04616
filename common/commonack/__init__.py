"""Common message acknowledgments: one short frame that acknowledges many devices."""

from commonack.ack import decode_ack, encode_ack
from commonack.errors import CommonackError, DatagramError, InputError, QueueFullError, RunError
from commonack.files.keyfile import load_key, save_key
from commonack.keys import DeviceKey, RootKey
from commonack.schemes.base import Ack

__all__ = [
    "Ack",
    "CommonackError",
    "DatagramError",
    "DeviceKey",
    "InputError",
    "QueueFullError",
    "RootKey",
    "RunError",
    "decode_ack",
    "encode_ack",
    "load_key",
    "save_key",
]
