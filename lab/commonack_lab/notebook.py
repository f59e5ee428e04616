"""The results of the Python calls, which a notebook shows as tables."""

from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import Any, TypeVar

import msgspec

from commonack.files.textfile import printable
from commonack_lab.analysis.planning.plan import SchemePlan as PlannerPlan
from commonack_lab.analysis.planning.plan import sections_for as plan_sections
from commonack_lab.experiments.sweeping.rows import Row, overview, warnings_of
from commonack_lab.results import summary_rows
from commonack_lab.results.summary import TrialSummary

# A longer sweep is shown by its first rows only.
_MOST_ROWS = 200


class Summary(TrialSummary):
    """One scheme's result. Its attributes are the keys of `--json` (docs/results.md)."""

    def _repr_html_(self) -> str:
        return _by_scheme([self])


class Plan(PlannerPlan):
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
    return ByScheme(kind(**msgspec.structs.asdict(one)) for one in results)


def _by_scheme(results: Sequence[Any]) -> str:
    has_plans = any(isinstance(one, Plan) for one in results)
    sections: list[dict[str, Callable[[Any], str]]]
    sections = plan_sections(results) if has_plans else summary_rows.sections_for(results)
    rows = [["", *(one.scheme for one in results)]]
    rows += [[name, *map(cell, results)] for part in sections for name, cell in part.items()]
    return _html(rows, [(one.scheme, text) for one in results for text in one.warnings])


def _html(rows: Sequence[Sequence[str]], notes: Sequence[tuple[str, str]]) -> str:
    def text(cell: str) -> str:
        # A notebook would typeset what stands between two dollar signs.
        return escape(printable(cell)).replace("$", "<span>$</span>")

    header, *body = (
        "<tr>" + "".join(f"<{tag}>{text(cell)}</{tag}>" for cell in row) + "</tr>"
        for number, row in enumerate(rows)
        for tag in ["td" if number else "th"]
    )
    items = "".join(f"<li><b>{text(name)}</b>: {text(note)}</li>" for name, note in notes)
    table = f"<table><thead>{header}</thead><tbody>{''.join(body)}</tbody></table>"
    return table + (f"<ul>{items}</ul>" if items else "")
