"""How the generated files are laid out."""

import json
from typing import Any

from commonack.files.keyfile import format_key
from conformance.generator.network import KEY


def keys_of(device: int) -> dict[str, str]:
    """An entry of a file's `devices`."""
    keys = json.loads(format_key(KEY.for_device(device)))
    return {name: keys[name] for name in ("device", "uplink_key", "token_key", "group_key")}


def file_text(content: dict[str, Any]) -> str:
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
