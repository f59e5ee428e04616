"""The results of the Python calls, which a notebook shows as tables."""

from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import Any, TypeVar

import msgspec

from commonack.files.textfile import printable
from commonack_lab.analysis.planning.plan import SchemePlan
from commonack_lab.analysis.planning.plan import sections_for as plan_sections
from commonack_lab.experiments.sweeping.rows import Row, overview, warnings_of
from commonack_lab.results.summary import TrialSummary
from commonack_lab.results.summary_rows import sections_for as summary_sections

# A longer sweep is shown by its first rows only.
_MOST_ROWS = 200


class Summary(TrialSummary):
    """One scheme's result. Its attributes are the keys of `--json` (docs/results.md)."""

    def _repr_html_(self) -> str:
        return _by_scheme([self])


class Plan(SchemePlan):
    """One scheme's plan. Its attributes are the keys of `plan --json` (docs/planning.md)."""

    def _repr_html_(self) -> str:
        return _by_scheme([self])


T = TypeVar("T", Summary, Plan)


class ByScheme(list[T]):
    """A summary or a plan for each scheme, in the order given."""

    def _repr_html_(self) -> str:
        return _by_scheme(self)


class Rows(list[Row]):
    """A sweep's rows, as the dictionaries that `pandas.DataFrame` takes."""

    def __init__(self, rows: Iterable[Row] = (), varied: Sequence[str] = ()) -> None:
        super().__init__(rows)
        self._varied = varied

    def _repr_html_(self) -> str:
        notes = warnings_of(self._varied, self)
        if len(self) > _MOST_ROWS:
            notes.append(("Rows", f"{_MOST_ROWS} of {len(self):,} are shown"))
        return _html(overview(self._varied, self[:_MOST_ROWS]), notes)


def shown(results: Iterable[msgspec.Struct], kind: type[T]) -> ByScheme[T]:
    """The same summaries or plans, as the `kind` that a notebook shows as a table."""
    return ByScheme(kind(**msgspec.structs.asdict(one)) for one in results)


def _by_scheme(results: Sequence[Any]) -> str:
    has_plans = any(isinstance(one, Plan) for one in results)
    sections: list[dict[str, Callable[[Any], str]]]
    sections = plan_sections(results) if has_plans else summary_sections(results)
    rows = [["", *(one.scheme for one in results)]]
    rows += [[name, *map(cell, results)] for part in sections for name, cell in part.items()]
    return _html(rows, [(one.scheme, text) for one in results for text in one.warnings])


def _html(rows: Sequence[Sequence[str]], notes: Sequence[tuple[str, str]]) -> str:
    """A table whose first row is its header, and under it a list of notes, each with a name."""
    header = _row(rows[0], "th")
    body = "".join(_row(row, "td") for row in rows[1:])
    table = f"<table><thead>{header}</thead><tbody>{body}</tbody></table>"
    items = "".join(f"<li><b>{_text(name)}</b>: {_text(note)}</li>" for name, note in notes)
    return table + (f"<ul>{items}</ul>" if items else "")


def _row(cells: Sequence[str], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{_text(cell)}</{tag}>" for cell in cells) + "</tr>"


def _text(cell: str) -> str:
    # A notebook would typeset what stands between two dollar signs.
    return escape(printable(cell)).replace("$", "<span>$</span>")
