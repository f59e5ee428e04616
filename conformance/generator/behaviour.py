"""The text of behaviour.json (docs/vectors.md)."""

import json
from typing import Any

from commonack.files.keyfile import format_key
from commonack.wire import VERSION as WIRE_VERSION
from conformance.generator import cases, ribbon
from conformance.generator.network import DEVICE, KEY
from conformance.generator.play import script_of

VERSION = 1


def behaviour() -> str:
    keys = json.loads(format_key(KEY.for_device(DEVICE)))
    content = {
        **{"version": VERSION, "wire_version": WIRE_VERSION, "root_key": KEY.secret.hex()},
        "devices": [{n: keys[n] for n in ("device", "uplink_key", "token_key", "group_key")}],
        "frames": list(ribbon.frames()),
        "timing": list(map(script_of, cases.TIMING)),
        "following": list(map(script_of, cases.FOLLOWING)),
        "doubt": list(map(script_of, cases.DOUBT)),
    }
    return (
        "{\n" + ",\n".join(f'"{name}": {_text(value)}' for name, value in content.items()) + "\n}\n"
    )


def _text(value: Any, indent: str = "") -> str:
    """JSON with a line for each vector, and for each of its tests or steps."""
    if isinstance(value, list):
        return "[\n" + ",\n".join(indent + _text(item, indent) for item in value) + "\n]"
    if isinstance(value, dict) and (name := next(reversed(value))) in ("tests", "steps"):
        head = _text({key: item for key, item in value.items() if key != name})
        return f'{head[:-1]}, "{name}": {_text(value[name], "  ")}}}'
    return json.dumps(value)
