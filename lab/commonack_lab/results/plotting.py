"""The look that all plots share. Nothing here touches matplotlib's global state or a screen."""

import base64
import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from matplotlib import style
from matplotlib.artist import Artist
from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay distinct to colour-blind readers.
BLUE, ORANGE, GREEN, RED, PURPLE, GREY = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#d55e00",
    "#cc79a7",
    "#444444",
)
_STYLE = {
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": "medium",
    "grid.color": "#e4e4e4",
    "legend.frameon": False,
    "svg.hashsalt": "commonack",
}


def add_legend(figure: Figure, columns: int | None = None, order: Sequence[str] = ()) -> None:
    """Add one legend below all the panels, with each label once, in `order` if that is given."""
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if labels := list(dict.fromkeys(order or entries)):
        handles = [entries[label] for label in labels]
        figure.legend(handles, labels, loc="outside lower center", ncols=columns or len(labels))


@contextmanager
def new_figure(width: float, height: float) -> Iterator[Figure]:
    """A figure of this many inches. Save it within the block."""
    with style.context(["default", _STYLE]):
        yield Figure((width, height), layout="constrained")


def as_data_url(figure: Figure) -> str:
    """The figure as an SVG image that a page can hold."""
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
