"""What a reader sees of a station in Chromium, while its rounds are played in virtual time."""

import re
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

from commonack.wire.reception import Reception, Report, pack_report
from tests.basestation.page.watched import SOURCE, TROUBLES, Watched, served
from tests.browser import HIDE, assert_readable_on_a_phone, needs_browser, open_page, search
from tests.support import OTHER_KEY, uplink

pytestmark = [needs_browser, pytest.mark.live]
# Each trouble's title, a part of its advice, and whether a stranger could have caused it.
SHOWN = {
    "collisions": ("The uplink channel is overloaded", "more slots. With --barring", False),
    "frame": ("The frame is overloaded", "Use --scheme ribbon", False),
    "socket": ("The station's socket is overloaded", "rmem_max", True),
    "barring": ("Devices are heavily barred", "If it lasts: Lower the load", False),
    "late": ("Uplinks come too late", "Raise --round-ms", True),
    "missed_acks": ("Devices miss their ACKs", "Check the downlink", False),
    "wrong_key": ("Some devices seem to have a wrong key", "commonack keys device", True),
    "silence": ("The network has fallen silent", "check that they run", False),
}


@contextmanager
def watching(station):
    phone = {"width": 390, "height": 700}
    with served(station) as (url, call), open_page(url, viewport=phone) as page:
        yield page, call
        assert page.errors == []


def test_each_trouble_is_on_a_phones_first_screen_in_ten_rounds_and_gone_in_thirty():
    with open_page("about:blank", viewport={"width": 390, "height": 700}) as page:
        verdict = page.locator("#verdict")
        for reason, settings, troubled in TROUBLES:
            title, advice, is_doubted = SHOWN[reason]
            with served(station := Watched(**settings)) as (url, call):
                call(station.play, 30, new=3)
                page.goto(url)
                expect(page.locator("#verdict.good h2")).to_have_text("No trouble seen")
                call(station.play, 10, **troubled)
                finding = verdict.locator("div", has_text=title)
                expect(finding).to_contain_text(advice)
                expect(finding).to_be_in_viewport(ratio=1)
                expect(verdict).to_have_class("warn" if is_doubted else "bad")
                assert finding.get_by_text("unverified").count() == is_doubted
                assert "No trouble" not in page.title()
                call(station.play, 30, new=3)
                expect(page.locator("#verdict.good h2")).to_have_text("No trouble seen")
                page.goto("about:blank")
        assert page.errors == []


def test_nothing_is_green_without_uplinks_and_a_hidden_tabs_title_claims_nothing():
    with watching(station := Watched()) as (page, call):
        verdict = page.locator("#verdict:not(.good, .warn, .bad)")
        expect(verdict).to_contain_text("No uplink has been decoded yet")
        call(station.play, 1, new=1)
        call(station.play, 77)
        expect(verdict).to_contain_text("The last uplink was decoded 77 s ago")
        call(station.play, 1, new=1)
        expect(page).to_have_title("No trouble seen · commonack")
        expect(page.locator("#frame tr", has_text="Flags")).to_have_text("Flags3100Downlink")
        page.evaluate(HIDE)
        expect(page).to_have_title("commonack")


def test_the_search_dates_each_fact_and_lets_old_causes_give_way():
    with watching(station := Watched()) as (page, call):

        def expect_of_7(pattern):
            expect(search(page, "7")).to_have_text(re.compile(pattern))

        call(station.play, 12)
        expect_of_7("no uplink accepted since the station's start, 12 s ago")
        call(station.send, 7, key=OTHER_KEY)
        expect_of_7("is not heard.*unverified[01] s ago: .* its key is another network's")
        # The key is mended, and now the address is wrong.
        call(station.play, 40)
        expect_of_7("its --station is this station's.*Earlier, 4[01] s ago: .* another network's")
        call(station.send, 7)
        expect_of_7("is heard and acknowledged, last 0 s ago(?!.*key)")
        call(station.play, 77)
        expect_of_7("has been silent for 77 s.*its --station is this station's")
        expect(page.locator("#answer .good")).to_have_count(0)

        call(station.deny, 7)
        call(station.send, 7)
        expect_of_7("It is listed in --deny")
        call(station.deny)
        expect_of_7("^(?!.*is listed).*Earlier, [01] s ago: It has been refused")
        call(station.send, 7)
        expect_of_7("is heard and acknowledged(?!.*deny)")
        assert_readable_on_a_phone(page)

        expect(search(page, "70B3D57ED000123O")).to_contain_text('"O" is no hex digit')
        expect(search(page, "12345679")).to_contain_text("read as hexadecimal. As a decimal")


def test_the_search_shows_each_uplinks_best_reception_and_only_what_its_gateway_said():
    def heard_by(*receptions):
        own = uplink(7, station.core.open_round, station.core.open_round)
        for reception in receptions:
            station.core.receive_report(pack_report(Report(reception, own, False)), SOURCE)
        station.round(own)

    with watching(station := Watched()) as (page, call):
        call(heard_by)
        expect(search(page, "7").locator("thead th")).to_have_count(5)
        call(heard_by, Reception.of(0xB2, -120, -3.5, 7, None), Reception.of(0xA1, -80, 0, 7, None))
        call(heard_by, Reception.of(0xC3, None, None, None, None))
        expect(search(page, "7").locator("tbody td:last-child")).to_have_text(
            ["00000000000000c3", "00000000000000a1, -80 dBm, SNR 0 dB, SF7", ""]
        )
        assert_readable_on_a_phone(page)
