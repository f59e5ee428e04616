"""The results in some log files, for the command `report` and the call of that name."""

import logging
from collections.abc import Sequence

from commonack.options import settings
from commonack.options.given import Given
from commonack_lab.results.ledger import Ledger
from commonack_lab.results.log_files import log_files, read_log
from commonack_lab.results.report_file import HtmlReport
from commonack_lab.results.summary import summarize


class LogReport:
    """Making one reads the logs, and gives their `summaries`. Raises InputError.

    Each of the `paths` is a file, a folder of them, or "-" for standard input.
    """

    def __init__(self, paths: Sequence[str], given: Given) -> None:
        self._paths = paths
        files = [file for path in paths for file in log_files(path)]
        settings.check_files(given, settings.files_named(given, "report"), files)
        self._page = HtmlReport(given["report"])
        ledger = Ledger()
        self._warnings: list[str] = []
        for path in paths:
            ledger.add(read_log(path, self._warn))
        results = summarize(ledger)
        self._page.add(results)
        self.summaries = [result.summary for result in results]

    def _warn(self, text: str) -> None:
        self._warnings.append(text)
        logging.getLogger("commonack").warning("%s", text)

    def write_report(self) -> None:
        """Write the HTML page, if one is wanted."""
        self._page.write("report", {"logs": ", ".join(self._paths)}, warnings=self._warnings)
