"""A sweep's page of plots, and the same plots as PDF."""

import io
import warnings
from collections.abc import Mapping, Sequence

from matplotlib.backends.backend_pdf import PdfPages

from commonack_lab.experiments.sweeping.axes import SweepAxis
from commonack_lab.experiments.sweeping.charts import MOST_PANELS, Layout
from commonack_lab.experiments.sweeping.points import SweepPoint
from commonack_lab.experiments.sweeping.rows import Row, overview, warnings_of
from commonack_lab.results.html import fill_template
from commonack_lab.results.plotting import as_data_url


def render(
    axes: Sequence[SweepAxis],
    results: Sequence[tuple[SweepPoint, Row]],
    options: Mapping[str, object],
) -> tuple[bytes, bytes]:
    """The HTML and the PDF. Some point must have been simulated."""
    layout, names = Layout(axes, results), [axis.name for axis in axes]
    images, pdf = [], io.BytesIO()
    with warnings.catch_warnings(), PdfPages(pdf, metadata={"CreationDate": None}) as pages:
        # A label may have a character that the font lacks, or be too long for its place.
        warnings.simplefilter("ignore", UserWarning)
        for chart in layout.charts():
            with chart.draw() as figure:
                images.append((chart.title, as_data_url(figure)))
                pages.savefig(figure)
    rows = [row for _, row in results]
    notes = warnings_of(names, rows)
    if len(layout.panels) > MOST_PANELS:
        notes.append(("Plots", f"only {MOST_PANELS} of the {len(layout.panels)} panels are drawn"))
    page = fill_template(
        "sweep.html",
        names=names,
        warnings=notes,
        charts=images,
        table=overview(names, rows),
        options=options,
    )
    return page.encode(), pdf.getvalue()
