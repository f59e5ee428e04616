"""The live page in Chromium, against real daemons."""

import re
import signal

from playwright.sync_api import expect

from commonack import save_key
from tests.browser import needs_browser, open_page, search, url_of
from tests.support import OTHER_KEY, TIMEOUT, free_port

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
        expect(status).to_have_text("Healthy")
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
        expect(status).to_have_text("Unhealthy")
        expect(page.get_by_role("alert")).to_contain_text(f"'{HOSTILE}' is not a device")
        page.set_viewport_size({"width": 360, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") == 360

        station.send_signal(signal.SIGSTOP)
        expect(status).to_have_text("No answer")
        station.send_signal(signal.SIGCONT)
        expect(status).to_have_text("Unhealthy")
        assert page.errors == []

        station.terminate()
        assert station.wait(TIMEOUT) == 0
        expect(page.get_by_role("alert")).to_contain_text("it has stopped")
        spawn(*serve, "--ack-bits", 64)
        expect(status).to_have_text("Healthy")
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
        rows = page.locator("#fleets tr")
        expect(rows.locator("td:first-child")).to_have_text(["lost", "2", "mute"])
        expect(rows.locator("td:nth-child(2)")).to_have_text(["1", re.compile("^0"), "none"])
        for flag in ("--uplink", "--max-tx"):
            expect(page.locator("#settings")).to_contain_text(f"{flag}differs by fleet")
        assert page.errors == []
    run.terminate()
    run.wait(TIMEOUT)
