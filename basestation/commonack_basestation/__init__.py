"""The base station: collects uplinks and multicasts one ACK frame a round."""

from commonack.options.station import StationConfig
from commonack_basestation.core.values import Message
from commonack_basestation.daemon import BaseStation
from commonack_basestation.downlinks.message import QueuedMessage
from commonack_basestation.start import serve

__all__ = ["BaseStation", "Message", "QueuedMessage", "StationConfig", "serve"]
