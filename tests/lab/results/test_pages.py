"""What a reader sees of reports and of sweeps' pages, in Chromium."""

import csv
import re
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

from commonack_lab import simulate
from commonack_lab.results.plotting import FailureScale
from commonack_lab.results.summary_rows import lowest_failure
from tests.browser import assert_readable_on_a_phone, needs_browser, open_page, svg_of
from tests.support import ROOT, as_lines, commonack, simulated_records

pytestmark = pytest.mark.slow
BACKGROUND = "getComputedStyle(document.body).backgroundColor"


@contextmanager
def page_of(folder, *arguments, status=0):
    """The command's page, which must be readable, and have all that the terminal warned of."""
    is_sweep = arguments[0] == "sweep"
    file = folder / "results.html"
    where = ("--out", folder, "--workers", 1) if is_sweep else ("--report", file)
    result = commonack(*arguments, *where, status=status)
    with open_page(file.as_uri()) as page:
        page.printed = result.stdout
        for warning in re.findall("warning: (.*)", result.stderr):
            expect(page.locator(".warnings")).to_contain_text(warning)
        assert_readable_on_a_phone(page)
        light = page.evaluate(BACKGROUND)
        page.emulate_media(color_scheme="dark")
        assert (light, page.evaluate(BACKGROUND)) == ("rgb(255, 255, 255)", "rgb(26, 26, 26)")
        assert (page.requested, page.errors) == ([file.as_uri()], [])
        yield page


def texts_in(image):
    """Matplotlib puts each text in a comment before its outline."""
    return re.findall("<!-- (.*?) -->", svg_of(image.get_attribute("src")))


@needs_browser
def test_the_demos_report_fits_a_phone_marks_the_best_and_says_whose_delay_it_gives(tmp_path):
    demo = "--scenario", ROOT / "examples/weak-downlink.toml", "--rounds", 40, "--seed", 1
    with page_of(tmp_path, "simulate", *demo) as page:
        expect(page.locator("p.best")).to_contain_text(re.compile("ribbon failed least.* bloom"))
        assert "★ ribbon" in texts_in(page.locator("img").first)
        outcomes = page.locator(".scroll").first
        assert outcomes.evaluate("box => box.scrollWidth <= box.clientWidth")
        expect(outcomes.locator("tr", has_text="successes only")).to_contain_text("21% of all")
        expect(page.get_by_text("654 messages that succeeded, out of 2,981")).to_be_visible()


@needs_browser
def test_a_cells_report_has_its_range_its_limit_its_first_wait_and_lorawan(tmp_path):
    cell = "--preset", "lora", "--rounds", 20, "--devices", 100, "--seed", 1
    with page_of(tmp_path, "simulate", *cell, "--sf", 7) as page:
        expect(page.locator(".warnings")).to_contain_text("frames at SF7 reach 2,920 m")
    with page_of(tmp_path, "simulate", *cell, "--lorawan") as page:
        expect(page.locator(".warnings")).to_contain_text("wait for its first frame")
        expect(page.get_by_text("EU868 allows 10% of any hour")).to_be_visible()
        assert "LoRaWAN" in texts_in(page.locator("img").first)


@needs_browser
def test_a_report_has_the_warnings_about_options_and_about_damaged_logs(tmp_path):
    fleets = "--scenario", ROOT / "examples/three-fleets.toml", "--rounds", 5, "--max-tx", 9
    with page_of(tmp_path, "simulate", *fleets) as page:
        expect(page.locator(".warnings")).to_contain_text("--max-tx does nothing")
    (log := tmp_path / "log").write_text(as_lines(simulated_records()) + '{"commonack":"rou}\n')
    with page_of(tmp_path, "report", log) as page:
        expect(page.locator(".warnings")).to_contain_text("skipped a damaged record")


@needs_browser
def test_a_cells_sweep_has_its_warnings_energy_duty_cycle_and_lorawan(tmp_path):
    cell = "--preset", "lora", "--sf", 7, "--rounds", 20, "--vary", "devices=20,60", "--lorawan"
    with page_of(tmp_path, "sweep", *cell) as page:
        expect(page.locator(".warnings")).to_contain_text("frames at SF7 reach 2,920 m")
        energy, duty = (texts_in(page.get_by_alt_text(name)) for name in ("Energy", "duty cycle"))
        assert {"Energy, mJ a message", "common ACK", "LoRaWAN"} <= set(energy)
        assert "limit" in duty
        expect(page.get_by_text("The limit is 10%")).to_be_visible()


@needs_browser
def test_a_sweep_has_both_the_b_that_was_asked_for_and_the_one_chosen(tmp_path):
    link = "--downlink", "rayleigh:snr_db=-5", "--arrivals", 30, "--rounds", 10
    with page_of(tmp_path, "sweep", "--vary", "ack_bits=400,auto", *link) as page:
        with (tmp_path / "results.csv").open() as file:
            fixed, auto = ([row["asked_ack_bits"], row["ack_bits"]] for row in csv.DictReader(file))
        assert (fixed, auto[0], int(auto[1]) > 0) == (["400", "400"], "auto", True)
        rows = page.locator("table").first.locator("tbody tr").all_inner_texts()
        assert [row.strip("★ \n").split()[:2] for row in rows] == [["400", "-"], auto]
        assert page.printed.splitlines()[-1].split()[:2] == auto


@needs_browser
def test_eight_series_look_different_and_the_best_point_is_lowest_and_marked(tmp_path):
    losses = "uplink.p=0.01,0.02,0.05,0.1,0.2,0.3,0.4,0.5"
    grid = "--vary", "max_tx=1:8", "--vary", losses, "--uplink", "erasure:0.1"
    with page_of(tmp_path, "sweep", *grid, "--rounds", 12, "--arrivals", 5) as page:
        expect(page.locator("p.best")).to_contain_text("max_tx=8, uplink.p=0.01 failed least, at 0")
        expect(page.locator("tr.best th")).to_have_text("★ 8, 0.01")
        plot = page.get_by_alt_text("Failure")
        texts, svg = texts_in(plot), svg_of(plot.get_attribute("src"))
    assert {"≈ 0", "lowest failure"} <= set(texts)
    assert all(tick.isdecimal() for tick in texts[: texts.index("max_tx")])
    panel, _, legend = svg.partition('id="legend_1"')
    marks = r'<use xlink:href="#(m\w+)" x="[\d.]+" y="([\d.]+)" style="fill: (#\w+)'
    shapes = dict(re.findall(r'<path id="(m\w+)" d="([^"]+)"', svg))
    keys = re.findall(marks, legend)[:8]
    assert len({shapes[mark] for mark, _, _ in keys}) == len({fill for *_, fill in keys}) == 8
    # The star is the only mark without a fill, and an SVG's y grows downwards.
    [star] = re.findall(r' y="([\d.]+)" style="fill-opacity: 0', panel)
    assert float(star) == max(float(y) for _, y, _ in re.findall(marks, panel))


def result(rate, interval=(0, 1), predicted=None):
    return {"failure_rate": rate, "failure_ci": interval, "predicted_failure_rate": predicted}


def test_the_failure_axis_has_a_place_for_every_measurement_and_prediction():
    scale = FailureScale([result(0.3, (0.2, 0.4), 0.31), result(0, (0, 0.01), 1e-30)])
    places = [scale.limits[0], *map(scale.place, (0, 0.01, 0.3, 1)), scale.limits[1]]
    assert places == sorted(set(places))
    assert scale.place(1e-30) == scale.place(0)


@pytest.mark.parametrize(
    ("a", "b", "best", "words"),
    [
        (result(0.1, (0.05, 0.15)), result(0.5, (0.4, 0.6)), ["a"], "at 0.100.$"),
        (result(0.2, (0.1, 0.3)), result(0.1, (0.05, 0.15)), ["b"], "can't tell it from a"),
        (result(0, predicted=1e-3), result(0, predicted=1e-6), ["b"], "no lower prediction"),
        (result(0), result(0), [], "^$"),
        (result(None, None), result(0.1), [], "^$"),
    ],
)
def test_the_best_setting_is_named_with_how_sure_that_is(a, b, best, words):
    names, text = lowest_failure({"a": a, "b": b})
    assert (names, bool(re.search(words, text))) == (best, True)


def test_the_note_on_the_first_wait_accounts_for_what_a_short_run_adds_to_the_energy():
    short, long = (simulate(preset="lora", devices=100, rounds=n, seed=1) for n in (40, 766))
    [note] = short.notes
    share = int(re.match(r"about (\d+)%", note)[1]) / 100
    assert long.notes == []
    lasting = short.energy_mj_per_message * (1 - share)
    assert lasting == pytest.approx(long.energy_mj_per_message, rel=0.2)


@pytest.mark.parametrize(
    ("options", "is_noted"),
    [
        ({"downlink": "rayleigh:snr_db=-5"}, True),
        ({"downlink": "rayleigh:snr_db=-5,spread_db=1"}, True),
        ({"downlink": "rayleigh:snr_db=-5", "ack_bits": "auto"}, False),
        ({"downlink": "rayleigh:snr_db=-30"}, False),
        ({"downlink": "erasure:0.9"}, False),
    ],
)
def test_a_frame_that_is_lost_for_its_length_gets_a_note(options, is_noted):
    notes = simulate(rounds=5, devices=50, arrivals=5, seed=1, **options).notes
    assert ["--ack-bits auto" in note for note in notes] == [True] * is_noted
