"""The text of behaviour.json (docs/vectors.md)."""

from commonack.wire import VERSION as WIRE_VERSION
from conformance.generator import cases, ribbon
from conformance.generator.network import DEVICE, KEY
from conformance.generator.play import script_of
from conformance.generator.text import file_text, keys_of

VERSION = 1


def behaviour() -> str:
    content = {
        **{"version": VERSION, "wire_version": WIRE_VERSION, "root_key": KEY.secret.hex()},
        "devices": [keys_of(DEVICE)],
        "frames": list(ribbon.frames()),
        "timing": list(map(script_of, cases.TIMING)),
        "following": list(map(script_of, cases.FOLLOWING)),
        "doubt": list(map(script_of, cases.DOUBT)),
    }
    return file_text(content)
