"""Runs `commonack` with the given arguments, and writes its datagrams to the file `datagrams`.

It runs under the releases too, so it hooks into two functions that every version has.
"""

import runpy
from pathlib import Path

from commonack.wire import frame, uplink


def recording(seal, kind):
    def record(*arguments, **keywords):
        datagram = seal(*arguments, **keywords)
        # The simulator passes over most frames with K = 0.
        if kind == "uplink" or arguments[1].k:
            print(kind, datagram.hex(), file=file)
        return datagram

    return record


frame.seal_frame = recording(frame.seal_frame, "frame")
uplink.seal_uplink = recording(uplink.seal_uplink, "uplink")
with Path("datagrams").open("w") as file:
    runpy.run_module("commonack_cli", run_name="__main__")
