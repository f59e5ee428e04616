"""The base station: collects uplinks and multicasts one ACK frame a round."""

from commonack_basestation.config import StationConfig
from commonack_basestation.core.message import Message
from commonack_basestation.daemon import BaseStation
from commonack_basestation.start import serve

__all__ = ["BaseStation", "Message", "StationConfig", "serve"]
