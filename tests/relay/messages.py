"""The datagrams of downlink messages, as a relay meets them."""

from commonack.keys import DeviceCipher, Mac
from commonack.wire.downlink import seal_downlink
from commonack.wire.uplink import seal_uplink
from tests.support import KEY


def listening(device, round):
    return seal_uplink(DeviceCipher(KEY.for_device(device)), 0, round, b"x", listens=True)


def message(device, round, payload=b"open", key=KEY):
    """The answer to `listening(device, round)`."""
    ccm = DeviceCipher(key.for_device(device)).downlink_ccm()
    return seal_downlink(ccm, Mac(key.group), device, 0, round, 1, payload)
