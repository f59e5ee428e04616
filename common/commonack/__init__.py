"""Common message acknowledgments: one short frame that acknowledges many devices."""

from commonack.ack import decode_ack, encode_ack
from commonack.channels.plugin import ChannelPlugin
from commonack.errors import CommonackError, DatagramError, InputError, QueueFullError, RunError
from commonack.files.keyfile import load_key, save_key
from commonack.keys import DeviceKey, RootKey
from commonack.schemes.base import Ack
from commonack.schemes.plugin import SchemePlugin, check_scheme

__all__ = [
    "Ack",
    "ChannelPlugin",
    "CommonackError",
    "DatagramError",
    "DeviceKey",
    "InputError",
    "QueueFullError",
    "RootKey",
    "RunError",
    "SchemePlugin",
    "check_scheme",
    "decode_ack",
    "encode_ack",
    "load_key",
    "save_key",
]
