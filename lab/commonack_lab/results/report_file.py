"""The file of --report."""

import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from commonack.errors import InputError, RunError
from commonack.files.appender import STDOUT
from commonack_lab.results.report import Details
from commonack_lab.results.summary import Result


class HtmlReport:
    """Collects results, and writes them as the HTML page of --report.

    Raises InputError at once if `path` can't be written, so that no long run is made in vain.
    """

    def __init__(self, path: str | None) -> None:
        self._path = path
        self._trials: list[Details] = []
        if path == STDOUT:
            raise InputError("give a file, such as report.html", option="report")
        if path is not None:
            existed = os.path.lexists(path)
            try:
                Path(path).open("ab").close()
            except OSError as error:
                raise InputError(
                    f"cannot write {path}: {error.strerror}", option="report"
                ) from None
            if not existed:
                Path(path).unlink()

    def add(self, results: Sequence[Result]) -> None:
        """Keep the details that the page shows of these results. Does nothing without a path."""
        if self._path is not None:
            self._trials += map(Details.of, results)

    def write(
        self,
        command: str,
        options: Mapping[str, object],
        fleet_options: Mapping[str, Mapping[str, object]] = {},
        warnings: Sequence[str] = (),
    ) -> None:
        """Write the page. If there are no results, any existing page is left as it is."""
        if self._path is None or not self._trials:
            return
        # Imported here because matplotlib takes a second to load.
        from commonack_lab.results.report_page import render_page

        page = render_page(self._trials, command, options, fleet_options, warnings)
        try:
            Path(self._path).write_text(page, "utf-8")
        except OSError as error:
            raise RunError(f"cannot write {self._path}: {error.strerror}") from None
        logging.getLogger("commonack").info("wrote %s", self._path)
