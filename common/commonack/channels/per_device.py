"""A link for each device, from a file: an erasure probability or a mean SNR."""

import re
from collections.abc import Mapping

from commonack.channels import rayleigh
from commonack.channels.base import LinkModel, PerDeviceModel, parse_parameters
from commonack.channels.erasure import Erasure
from commonack.errors import InputError
from commonack.files import channel_files as files
from commonack.files.device_column import read_devices
from commonack.files.table import Table

_EXAMPLE = "per-device:links.csv"
_PARAMETERS = re.compile(r"(,\s*\w+\s*=[^,/]*)*$")


class Listed(PerDeviceModel):
    """A device that `links` lacks borrows the link at its identifier modulo their number."""

    def __init__(self, links: Mapping[int, LinkModel]) -> None:
        self.links = dict(sorted(links.items()))
        self.file_digest = files.digest(self.links)
        self._in_turn = list(self.links.values())

    def link(self, device: int) -> LinkModel:
        return self.links.get(device) or self._in_turn[device % len(self._in_turn)]


def file_of(arguments: str) -> str:
    """What precedes the parameters."""
    return _PARAMETERS.sub("", arguments).rstrip()


def parse(arguments: str) -> Listed:
    path = file_of(arguments)
    column, values = files.load(_read, path, _EXAMPLE)
    parameters = arguments.removeprefix(path)
    if column == "loss":
        if parameters:
            raise InputError(f"{path} lists losses; only SNRs take {parameters.strip(' ,')}")
        return Listed({device: Erasure(loss) for device, loss in values.items()})
    names = ["antennas", "symbols"]
    given = parse_parameters(parameters, names, f"{_EXAMPLE},antennas=1", first_required=False)
    at_0_db = rayleigh.with_parameters(0, given)
    return Listed({device: at_0_db.amplified(snr_db) for device, snr_db in values.items()})


def _read(path: str) -> tuple[str, dict[int, float]]:
    table = Table(path, ["device"], one_of=["loss", "snr_db"])
    files.require_rows(table)
    if "loss" in table.columns:
        column, numbers = "loss", table.numbers_within("loss", 0, 1)
    else:
        column = "snr_db"
        numbers = table.numbers_within(column, -rayleigh.MAX_SNR_DB, rayleigh.MAX_SNR_DB)
    values: dict[int, float] = {}
    rows = zip(table.columns["device"], read_devices(table), numbers, strict=True)
    for (line, text), device, number in rows:
        if values.setdefault(device, number) != number:
            raise table.error(line, f"device {text.strip()} already has another {column}")
    return column, values
