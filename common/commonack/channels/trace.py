"""A recorded channel: one entry a round, which each device enters at its own offset."""

from dataclasses import dataclass

from commonack.channels.base import Cycle, LinkModel
from commonack.channels.dice import Dice
from commonack.files import channel_files as files
from commonack.files.table import Cell, Table
from commonack.ids import ROUNDS

_WORDS = {"true": "1", "yes": "1", "false": "0", "no": "0"}


@dataclass(frozen=True, eq=False)
class Trace(LinkModel):
    """`losses` holds the chance of an erasure in each round, usually 0 or 1. It repeats."""

    losses: list[float]
    mean: float
    file_digest: str

    def erases(self, device: int, round: int, bits: int, dice: Dice) -> bool:
        # No round has this number, so these draws serve nothing else.
        offset = dice.at(device, ROUNDS).randrange(len(self.losses))
        return dice.first(device, round) < self.losses[(offset + round) % len(self.losses)]

    def loss(self, bits: int) -> float:
        return self.mean

    @property
    def memory(self) -> Cycle:
        return Cycle(self.losses)


def parse(arguments: str) -> Trace:
    return files.load(_read, arguments, "trace:loss.csv")


def _read(path: str) -> Trace:
    table = Table(path, [], one_of=["received", "lost", "loss"])
    files.require_rows(table)
    [(name, cells)] = table.columns.items()
    cells[:] = [Cell(line, _WORDS.get(text.strip().casefold(), text)) for line, text in cells]
    values = table.numbers_within(name, 0, 1)
    losses = [1 - value for value in values] if name == "received" else values
    return Trace(losses, sum(losses) / len(losses), files.digest(losses))
