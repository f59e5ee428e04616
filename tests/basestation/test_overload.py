"""A daemon whose socket overflows, and one whose uplinks come late."""

import asyncio
import re
from contextlib import asynccontextmanager, closing

import pytest

from commonack.net import addresses
from commonack.wire.control import REQUEST
from commonack_basestation import StationConfig, serve
from commonack_device import DeviceConfig, connect
from tests.basestation.test_daemon import next_header, send_from_a_new_port
from tests.support import KEY, eventually, figure, join, uplink


async def test_a_socket_that_drops_uplinks_makes_the_station_bar_and_say_so(group, caplog):
    config = StationConfig(round_ms=500, scheme="bloom", ack_bits=9600, barring=True)
    where = {"listen": "127.0.0.1:0", "group": group, "receive_buffer": 8192}
    with join(group) as frames:
        async with serve(KEY, lambda messages: None, config, **where) as station:
            round = ((await next_header(frames)).round + 1) % 2**40
            # The loop can't run during this, so the buffer overflows.
            send_from_a_new_port(station, *(uplink(device, 0, round) for device in range(300)))
            await eventually(lambda: figure(station, "station_rounds_barred_total"))
            await eventually(lambda: figure(station, "station_send_probability") == 1)
    assert "the socket drops uplinks, so devices are told to thin out" in caplog.text


class SlowPath(asyncio.DatagramProtocol):
    """Relays between a station and one agent, with a delay each way."""

    def __init__(self, station, delay):
        self._station, self._delay = tuple(addresses.resolve(station, "station")), delay

    def connection_made(self, transport):
        self._transport = transport

    def datagram_received(self, data, source):
        if data.startswith(REQUEST):
            self._subscriber = source
        target = self._subscriber if source == self._station else self._station
        asyncio.get_running_loop().call_later(self._delay, self._send, data, target)

    def _send(self, data, target):
        if not self._transport.is_closing():
            self._transport.sendto(data, target)


@asynccontextmanager
async def agent_50_ms_away(round_ms):
    where = {"listen": "127.0.0.1:0", "delivery": "unicast"}
    config = StationConfig(round_ms=round_ms)
    async with serve(KEY, lambda messages: None, config, **where) as station:
        path, _ = await asyncio.get_running_loop().create_datagram_endpoint(
            lambda: SlowPath(station.address, 0.05), local_addr=("127.0.0.1", 0)
        )
        with closing(path):
            address = "{}:{}".format(*path.get_extra_info("sockname"))
            async with connect(KEY, DeviceConfig(), station=address, delivery="unicast") as agent:
                yield agent


async def acked_of_40(round_ms):
    async with agent_50_ms_away(round_ms) as agent:
        outcomes = await asyncio.gather(*(agent.send(b"x", device=n) for n in range(40)))
    return sum(outcome.acked for outcome in outcomes)


@pytest.mark.alone
async def test_late_uplinks_are_measured_and_the_suggested_round_length_fits(caplog):
    assert await acked_of_40(100) < 20
    *_, last = re.finditer(r"arrive up to (\d+) ms after .* --round-ms (\d+) would", caplog.text)
    late_ms, round_ms = map(int, last.groups())
    # A device sends up to 50 ms into a round, and the round trip takes the whole round.
    assert late_ms >= 40
    assert round_ms >= 100 / 0.4
    assert "lower the load" not in caplog.text
    assert await acked_of_40(round_ms) == 40
