"""The live page in Chromium, against real daemons."""

import re
import signal
from urllib.request import urlopen

from playwright.sync_api import expect

from commonack import save_key
from tests.browser import HIDE, assert_readable_on_a_phone, needs_browser, open_page, search, url_of
from tests.support import OTHER_KEY, ROOT, TIMEOUT, free_port

pytestmark = needs_browser
HOSTILE = "<img src=x onerror=alert(1)>"


def has_points(at_least):
    return re.compile(f"(L[^L]+){{{at_least - 1},}}")


def test_it_follows_a_lossy_network_finds_its_devices_and_outlasts_its_station(
    tmp_path, spawn, key_file, group
):
    address, http = f"127.0.0.1:{free_port()}", f"127.0.0.1:{free_port()}"
    (losses := tmp_path / f"{HOSTILE}.csv").write_text("device,loss\n1,0.2\n2,0.2\n3,1\n")
    (deny := tmp_path / "deny").write_text("")
    serve = "basestation", "--key-file", key_file, "--group", group, "--listen", address
    serve += "--metrics", http, "--output", "/dev/null", "--uplink", f"per-device:{losses}"
    station = spawn(*serve, "--ack-bits", 32, "--deny", deny)
    save_key(OTHER_KEY.for_device(77), tmp_path / "other.key")
    device = "device", "--station", address, "--group", group, "--sync-timeout", 0
    spawn(*device, "--key-file", key_file, "--id", 1, "--devices", 3, "--arrivals", 1)
    spawn(*device, "--key-file", tmp_path / "other.key")

    with open_page(url := url_of(station)) as page:
        status = page.get_by_role("status")
        expect(status).to_have_text("Station running")
        line = page.locator("path[data-key=delivered]")
        expect(line).to_have_attribute("d", has_points(2))
        points = line.get_attribute("d").count("L") + 1
        for path in page.locator("path").all():
            expect(path).to_have_attribute("d", has_points(points + 2))
        assert "NaN" not in page.content()
        expect(page.locator("#frame")).to_contain_text("payload 4 bytes")
        expect(page.locator("#settings")).to_contain_text(HOSTILE)

        answer = search(page, "0x1")
        expect(answer).to_contain_text("0x00000001 (1) is heard and acknowledged")
        expect(search(page, "3")).to_contain_text("the model in --uplink erased it")
        expect(search(page, "77")).to_contain_text(re.compile("not heard.*unverified.*wrong key"))
        expect(page.locator("#senders")).to_contain_text("unverified0x0000004d at 127.0.0.1")
        expect(page.locator("#incidents")).to_contain_text("another network's key")
        expect(search(page, f"0x{HOSTILE}")).to_contain_text(HOSTILE)
        assert page.locator("img").count() == 0

        deny.write_text(HOSTILE)
        station.send_signal(signal.SIGHUP)
        expect(status).to_have_text("Station unhealthy")
        expect(page.get_by_role("alert")).to_contain_text(f"'{HOSTILE}' is not a device")
        page.set_viewport_size({"width": 360, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") == 360

        station.send_signal(signal.SIGSTOP)
        expect(status).to_have_text("No answer")
        expect(search(page, "1")).to_have_text("No station answers, so nothing can be looked up.")
        station.send_signal(signal.SIGCONT)
        expect(status).to_have_text("Station unhealthy")
        expect(answer).to_contain_text("Device 0x00000001")
        assert page.errors == []

        station.terminate()
        assert station.wait(TIMEOUT) == 0
        expect(page.locator("#verdict")).to_contain_text("It has stopped")
        spawn(*serve, "--ack-bits", 64)
        expect(status).to_have_text("Station running")
        expect(page.locator("#frame")).to_contain_text("payload 8 bytes")
        expect(search(page, "2")).to_contain_text("is heard and acknowledged")
        # Chromium itself notes each connection that a stopped station refuses.
        assert [error for error in page.errors if "net::ERR_CONNECTION_RE" not in error] == []
        assert {asked[: len(url)] for asked in page.requested} == {url}


def test_a_runs_page_has_measured_beside_predicted_failure(spawn):
    lossy = "--uplink", "erasure:0.5", "--max-tx", 2, "--ack-bits", 2048, "--arrivals", 20
    run = spawn("run", *lossy, "--rounds", 10_000)
    with open_page(url_of(run)) as page:
        figures = page.locator("#figures")
        expect(figures).to_contain_text(re.compile(r"Messages settled[1-9],\d\d\d"))
        measured, predicted = map(float, figures.locator("strong").all_inner_texts()[:2])
        # Four standard deviations of 1000 messages are 0.055, and late uplinks add a little.
        assert (predicted, abs(measured - 0.25) < 0.07) == (0.25, True)
        expect(page.locator("#settings")).to_contain_text("--max-tx2")
        assert page.errors == []
    run.terminate()
    run.wait(TIMEOUT)


def test_a_runs_page_has_each_fleet_and_no_setting_that_only_some_have(spawn, tmp_path):
    (scenario := tmp_path / "s.toml").write_text(
        "arrivals = 5\nrounds = 10000\n[fleets.lost]\nuplink = 'erasure:1'\nmax_tx = 1\n"
        "[fleets.2]\n[fleets.mute]\narrivals = 1e-6"
    )
    run = spawn("run", "--scenario", scenario)
    with open_page(url_of(run)) as page:
        rows = page.locator("#results tr:has(.part)")
        expect(rows.locator("th")).to_have_text(["lost", "2", "mute"])
        expect(rows.locator("td:nth-child(2)")).to_have_text(["1.00", re.compile("^0"), "-"])
        # The station can't know of uplinks that it never hears, but the run does.
        expect(page.locator("#verdict.bad")).to_contain_text(re.compile("Many messages.* fail"))
        for flag in ("--uplink", "--max-tx"):
            expect(page.locator("#settings")).to_contain_text(f"{flag}differs by fleet")
        assert page.errors == []
    run.terminate()
    run.wait(TIMEOUT)


def test_a_collapsed_channel_is_on_the_page_in_the_log_and_in_a_metric_but_is_healthy(
    spawn, key_file, group
):
    address, shared = f"127.0.0.1:{free_port()}", ("--key-file", key_file, "--group", group)
    serve = "--listen", address, "--metrics", "127.0.0.1:0", "--output", "/dev/null"
    station = spawn("basestation", *shared, *serve, "--uplink", "irsa:slots=20")
    agent = spawn("device", *shared, "--station", address, "--devices", 1000, "--arrivals", 40)

    def answer(path):
        with urlopen(url + path) as response:
            return response.read().decode()

    with open_page(url := url_of(station)) as page:
        expect(page.locator("#verdict.bad")).to_contain_text("The uplink channel is overloaded")
        assert 'network_trouble{reason="collisions"} 1.0' in answer("metrics")
        assert '"healthy":true' in answer("health")
        agent.kill()
        expect(page.locator("#verdict")).not_to_contain_text("overloaded")
        assert 'network_trouble{reason="collisions"} 0.0' in answer("metrics")
    station.terminate()
    said = station.communicate(timeout=TIMEOUT)[1]
    assert said.count("warning: The uplink channel is overloaded. Most uplinks collided") == 1
    assert 'this has ended: "The uplink channel is overloaded"' in said


# Keeps each text that the top of the page has had.
RECORD = """() => {
    window.seen = new Set();
    const note = () => seen.add(["status", "verdict", "run"].map(
        (id) => document.getElementById(id).innerText).join(" "));
    new MutationObserver(note).observe(document.body, { subtree: true, childList: true });
}"""


def rows_of(page):
    return [row.split() for row in page.locator("#results tr").all_inner_texts()]


def test_the_demos_page_names_each_scheme_and_ends_with_the_summary(spawn):
    with open_page("about:blank") as page:
        run = spawn("run", "--scenario", ROOT / "examples/weak-downlink.toml", "--rounds", 40)
        page.goto(url_of(run))
        page.evaluate(RECORD)
        # A reader who looks at the terminal meanwhile must not miss the end.
        page.evaluate(HIDE)
        printed, said = run.communicate(timeout=TIMEOUT)
        expect(page.locator("#verdict h2")).to_have_text("Finished")
        assert rows_of(page) == [line.split() for line in printed.splitlines() if "─" not in line]
        warnings = re.findall("warning: (.*)", said)
        expect(page.locator("#warnings li")).to_have_text(warnings)
        assert (run.returncode, page.errors, len(warnings) > 0) == (0, [], True)
        assert_readable_on_a_phone(page)
        seen = [" ".join(text.split()) for text in page.evaluate("[...seen]")]
    bloom = rf"ribbon {printed.splitlines()[2].split()[2]} .* bloom "
    for shown in ("bloom, 2 of 3", f"The frame is overloaded.*concat, 3 of 3.*{bloom}"):
        assert any(re.search(shown, text) for text in seen), seen
    assert [text for text in seen if "No answer" in text] == []


def test_a_run_that_is_stopped_says_on_both_pages_which_schemes_never_ran(spawn, tmp_path):
    schemes = "--scheme", "le,bloom,hash", "--rounds", 10_000
    run = spawn("run", *schemes, "--report", report := tmp_path / "r.html")
    with open_page(url_of(run)) as page:
        expect(page.locator("#figures")).to_contain_text("Messages settled")
        run.send_signal(signal.SIGINT)
        expect(page.locator("#verdict h2")).to_have_text("Stopped early")
        expect(page.locator("#warnings")).to_contain_text("bloom and hash never ran")
        assert "bloom and hash never ran" in run.communicate(timeout=TIMEOUT)[1]
        page.goto(report.as_uri())
        expect(page.locator(".warnings")).to_contain_text("bloom and hash never ran")
