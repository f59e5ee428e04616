"""The HTML report: one page that needs no other file, no network and no script."""

from collections.abc import Mapping, Sequence
from importlib.metadata import version

import jinja2

from commonack.files.textfile import printable
from commonack_lab.results.details import Details
from commonack_lab.results.html import plots
from commonack_lab.results.summary_rows import sections_for

_PLOTS_OF_A_TRIAL = plots.k_by_round, plots.transmissions, plots.backlog, plots.delays


def _as_text(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(_as_text, value))
    return printable(str(value).removesuffix(".0") if isinstance(value, float) else str(value))


def fill_template(name: str, /, **values: object) -> str:
    """A template of this folder, in which every value is shown as text."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__name__, "."),
        autoescape=True,
        finalize=_as_text,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return templates.get_template(name).render(version=version("commonack"), **values)


def render_page(details: Sequence[Details], command: str, options: Mapping[str, object]) -> str:
    """Return the report's HTML.

    `options` are the options of `command` that the logs don't record, such as a file's name.
    """
    summaries = [detail.summary for detail in details]
    names = _distinct([summary.scheme for summary in summaries])
    settings = {
        name: [detail.settings.get(name, ["-"]) for detail in details]
        for name in dict.fromkeys(name for detail in details for name in detail.settings)
    }
    return fill_template(
        "page.html",
        command=command,
        names=names,
        sections=[
            {row: [cell(summary) for summary in summaries] for row, cell in section.items()}
            for section in sections_for(summaries)
        ],
        warnings=[(name, w) for name, s in zip(names, summaries, strict=True) for w in s.warnings],
        settings=settings,
        options=options,
        failure=plots.failure(names, summaries),
        trials=[
            (name, detail, {plot.__name__: plot(detail) for plot in _PLOTS_OF_A_TRIAL})
            for name, detail in zip(names, details, strict=True)
        ],
    )


def _distinct(names: Sequence[str]) -> list[str]:
    """Number any repeated names, since the logs may hold several trials of one scheme."""
    return [
        f"{name} ({names[:index].count(name) + 1})" if names.count(name) > 1 else name
        for index, name in enumerate(names)
    ]
