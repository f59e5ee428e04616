"""The base station: collects uplinks and multicasts one ACK frame a round."""

from commonack_basestation.config import StationConfig
from commonack_basestation.daemon import BaseStation, serve
from commonack_basestation.message import Message

__all__ = ["BaseStation", "Message", "StationConfig", "serve"]
