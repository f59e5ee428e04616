import csv
from collections import defaultdict

import pytest
from matplotlib.image import imread

from tests.platforms.windows import commonack_on_windows
from tests.support import assert_binomial

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("figures")]

NAMES = [
    *("fig1-message-length", "fig3-retransmissions", "fig4-random-activity"),
    *("fig5-poisson-retransmissions", "fig6-failure-by-load", "fig7-failure-by-snr"),
    "fig8-failure-by-length",
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("figures") / "new" / "folder"
    # As on Windows, which takes nothing from these checks and saves a second long run.
    commonack_on_windows("figures", "--out", folder, "--messages", 4000)
    return folder


def read(folder, number):
    """Each (panel, series) has a dictionary from x to the rest of the row."""
    curves = defaultdict(dict)
    [path] = folder.glob(f"fig{number}-*.csv")
    for panel, series, x, *rest in list(csv.reader(path.read_text("utf-8").splitlines()))[1:]:
        curves[panel, series][float(x)] = [float(text) for text in rest if text]
    return curves


def test_every_results_figure_has_a_picture_and_its_data(folder):
    assert sorted(path.name for path in folder.iterdir()) == [
        f"{name}.{kind}" for name in NAMES for kind in ("csv", "png")
    ]
    for name in NAMES:
        pixels = imread(folder / f"{name}.png")[..., :3]
        coloured = pixels.max(axis=2) - pixels.min(axis=2) > 0.3
        assert 0.003 < coloured.mean() < 0.2
        # Nothing, such as a long title, runs off the sides.
        assert pixels[:, [0, -1]].min() == 1


@pytest.mark.parametrize(
    ("number", "panel", "series", "x", "y"),
    [
        (1, "false positives 0.01", "le", 100, 700),
        (1, "false positives 0.0001", "enum", 100, 2676),
        (3, "uplink loss 0.1", "false positives 0.01, no limit on L", 0.9, 0.001 / 0.901),
        (4, "(b) chance of exceeding 0.0001", "K' = 100, Proposition 2", 50, 0.02),
        (5, "uplink loss 0.1", "fixed K", 0.1, 0.011),
        (6, "mean SNR -5 dB", "le", 100, 0.00157),
        (6, "mean SNR 0 dB", "concat", 100, 0.0417),
        (7, "(a) uplink loss 0.1", "bound, L = 5", 0, 1.5e-5),
    ],
)
def test_the_curves_pass_through_known_values(folder, number, panel, series, x, y):
    assert read(folder, number)[panel, series][x] == pytest.approx([y], rel=0.005)


def test_the_valley_is_at_the_best_length(folder):
    [curve] = [points for (_, series), points in read(folder, 8).items() if series == "le, L = 5"]
    assert min(curve, key=curve.get) == 696


def test_the_markers_are_measured_and_lie_on_their_curves(folder):
    curves, markers = read(folder, 6), 0
    for (panel, series), points in curves.items():
        if series.endswith(", simulated"):
            for x, (rate, low, high, messages) in points.items():
                [expected] = curves[panel, series.partition(",")[0]][x]
                assert low <= rate < high
                assert rate * messages == pytest.approx(round(rate * messages))
                # These runs are a few dozen rounds, and drain in the last four.
                assert_binomial(rate * messages, messages, expected, slack=0.2)
                markers += 1
    assert markers == 18
