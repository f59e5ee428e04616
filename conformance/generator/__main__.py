from pathlib import Path

from conformance.generator.behaviour import behaviour

(Path(__file__).parent.parent / "behaviour.json").write_bytes(behaviour().encode())
