"""The base station: collects uplinks and multicasts one ACK frame a round."""

from typing import TYPE_CHECKING

from commonack.lazy import export_on_demand
from commonack_basestation.config import StationConfig
from commonack_basestation.core.values import Message

if TYPE_CHECKING:
    from commonack_basestation.daemon import BaseStation
    from commonack_basestation.start import serve

__all__ = ["BaseStation", "Message", "StationConfig", "serve"]

export_on_demand(__name__, BaseStation="daemon", serve="start")
