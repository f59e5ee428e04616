"""The device agent: sends messages and retransmits until a common ACK frame covers them."""

from commonack.options.device import DeviceConfig
from commonack_device.agent import Agent, connect
from commonack_device.core.outbox import Outcome
from commonack_device.receiving import ReceivedMessage

__all__ = ["Agent", "DeviceConfig", "Outcome", "ReceivedMessage", "connect"]
