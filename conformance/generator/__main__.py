from pathlib import Path

from conformance.generator.behaviour import behaviour
from conformance.generator.downlinks import downlinks

FOLDER = Path(__file__).parent.parent

(FOLDER / "behaviour.json").write_bytes(behaviour().encode())
(FOLDER / "downlinks.json").write_bytes(downlinks().encode())
