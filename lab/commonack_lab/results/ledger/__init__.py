"""Log records, sorted for a summary. Its memory doesn't grow with the length of the logs."""

from collections import defaultdict
from collections.abc import Iterable

from commonack.files import log
from commonack_lab.results.ledger.messages import MessageRecords
from commonack_lab.results.ledger.process import Process
from commonack_lab.results.ledger.rounds import RoundRecords
from commonack_lab.results.ledger.scratch import Scratch


class Ledger:
    """The records of any number of logs, which may come in any order, and more than once.

    Attributes:
        processes: what is known of each source, but for its `rounds` and its `messages`.
        settled: the number of outcomes.
    """

    def __init__(self) -> None:
        self.scratch = Scratch()
        self.processes: defaultdict[str, Process] = defaultdict(Process)
        self.rounds = RoundRecords(self.scratch)
        self.messages = MessageRecords(self.scratch)
        self.settled = 0

    def add(self, records: Iterable[log.Record]) -> None:
        """Raises RunError if there is no room for the temporary file."""
        for record in records:
            process = self.processes[record.source]
            if not process.numbers.add(record.n):
                continue
            if isinstance(record, log.MessageSettled):
                self.messages.add(record)
                self.settled += 1
                process.has_outcomes = True
                if process.sent_in is None:
                    process.sent_in = record.round
            elif isinstance(record, log.MessagesDecoded):
                self.messages.add(record)
                self.rounds.add(record)
            else:
                process.add(record)
                if isinstance(record, log.RoundClosed):
                    self.rounds.add(record)
