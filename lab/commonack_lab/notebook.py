"""The results of the Python calls, which a notebook shows as tables."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any, TypeVar

import msgspec

from commonack.files.textfile import printable
from commonack_lab.analysis.planning.plan import SchemePlan, sections_for
from commonack_lab.experiments.sweeping.rows import Row, overview, warnings_of
from commonack_lab.results.summary import TrialSummary
from commonack_lab.results.summary_rows import TextTable, remarks_of, side_by_side, tables_of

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
        header, *rows = overview(self._varied, self[:_MOST_ROWS])
        return _html([TextTable(header, [rows])], notes)


def shown(results: Iterable[msgspec.Struct], kind: type[T]) -> ByScheme[T]:
    """The same summaries or plans, as the `kind` that a notebook shows as a table."""
    return ByScheme(kind(**msgspec.structs.asdict(one)) for one in results)


def _by_scheme(results: Sequence[Any]) -> str:
    if any(isinstance(one, Plan) for one in results):
        tables = [side_by_side([one.scheme for one in results], results, sections_for(results))]
    else:
        tables = tables_of(results)
    return _html(tables, remarks_of(results))


def _html(tables: Sequence[TextTable], notes: Sequence[tuple[str, str]]) -> str:
    """The tables, and under them a list of notes, each with a name."""
    items = "".join(f"<li><b>{_text(name)}</b>: {_text(note)}</li>" for name, note in notes)
    return "".join(map(_table, tables)) + (f"<ul>{items}</ul>" if items else "")


def _table(table: TextTable) -> str:
    header = _row(table.header, "th")
    body = "".join(_row(row, "td") for section in table.sections for row in section)
    return f"<table><thead>{header}</thead><tbody>{body}</tbody></table>"


def _row(cells: Sequence[str], tag: str) -> str:
    label, *others = cells
    # Notebooks align cells to the right, which would hide that a row is a part of the one above.
    style = ' style="text-align: left; white-space: pre"'
    rest = "".join(f"<{tag}>{_text(cell)}</{tag}>" for cell in others)
    return f"<tr><{tag}{style}>{_text(label)}</{tag}>{rest}</tr>"


def _text(cell: str) -> str:
    # A notebook would typeset what stands between two dollar signs.
    return escape(printable(cell)).replace("$", "<span>$</span>")
