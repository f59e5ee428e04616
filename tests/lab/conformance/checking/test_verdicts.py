"""`check`'s verdicts on sound and on faulty devices, in virtual time."""

import random
import re

import mmh3
import pytest

from commonack.schemes import decode_payload
from commonack.wire import MURMUR_SEED
from commonack_device import DeviceConfig
from commonack_lab.conformance.checking.frames import KEYED, Dialect, murmur
from commonack_lab.conformance.checking.setup import CheckSettings
from commonack_lab.conformance.checking.station import ScriptedStation
from commonack_lab.conformance.checking.trials import Trials
from commonack_lab.conformance.inspection.history import Sent
from commonack_lab.conformance.inspection.rules import Rule
from tests.c.mistakes import LISTENERS, OTHERS, USUAL, build_with
from tests.lab.conformance.checking.rig import (
    DEVICE,
    DOWNLINKS,
    VirtualLink,
    c_device,
    python_device,
    rules_with,
    verdicts_of,
)
from tests.support import KEY, OTHER_KEY, ROOT, token

REPAIR = {"repair-mask", "repair-doubt", "repair-gap"}
MISTAKES = USUAL | OTHERS | LISTENERS


def assert_passes(verdicts, skipped=frozenset(), *, listens=False):
    assert rules_with(verdicts, "fail") == {}
    assert rules_with(verdicts, "skipped").keys() == skipped | (set() if listens else DOWNLINKS)


def test_the_rules_are_those_of_the_protocol_page():
    page = (ROOT / "docs/protocol.md").read_text("utf-8")
    table = page.partition("\n## Rules\n")[2].partition("\n## ")[0]
    assert re.findall(r"^\| `([\w-]+)` \|", table, re.MULTILINE) == list(Rule)


@pytest.mark.parametrize("repair", [False, True])
@pytest.mark.parametrize("device", [DEVICE, 2**40 + 7])
def test_the_python_device_passes(repair, device):
    link = VirtualLink(python_device(repair=repair, listens=True), 1, device=device)
    assert_passes(verdicts_of(link, repair=repair), set() if repair else REPAIR, listens=True)
    assert link.time < 60


@pytest.mark.parametrize("repair", [False, True])
def test_the_c_device_passes(build, repair):
    link = VirtualLink(c_device(build("puppet"), repair=repair, listens=True), 1)
    verdicts = verdicts_of(link, key=KEY.for_device(DEVICE), repair=repair)
    assert_passes(verdicts, {"enum"} | (set() if repair else REPAIR), listens=True)


@pytest.mark.parametrize("language", ["python", "c"])
@pytest.mark.parametrize("trouble", [{"loss": 0.05}, {"jitter": 0.008}], ids=str)
def test_neither_loss_nor_a_busy_machine_fails_a_sound_device(build, language, trouble, soak):
    for seed in range(200 if soak else 4):
        repair = {"repair": bool(seed % 2)}
        settings = repair | {"listens": seed % 4 >= 2}
        start = (
            c_device(build("puppet"), **settings) if language == "c" else python_device(**settings)
        )
        verdicts = verdicts_of(VirtualLink(start, seed, **trouble), seed, **repair)
        assert rules_with(verdicts, "fail") == {}, seed


def test_settling_outlasts_the_rounds_that_a_device_ran_ahead_to():
    link = VirtualLink(python_device(), 1)
    settings = CheckSettings(key=KEY, device=None, round_ms=100, mtu=1232, expected=DeviceConfig())
    station = ScriptedStation(settings, link, random.Random(1))
    trials = Trials(station)

    async def stall_and_settle():
        await trials.message()
        await station.wait(station.deadline + 0.6)
        furthest = station.watch.uplinks[-1].round
        assert furthest > station.round + 1
        await trials.settle()
        assert station.open_uplink.round > furthest

    with pytest.raises(StopIteration):
        stall_and_settle().send(None)


@pytest.mark.parametrize(
    ("settings", "expected", "skipped"),
    [
        ({"backoff": True}, {}, set()),
        ({"send_window": 0.85}, {}, set()),
        ({"wait_for_station": True}, {}, set()),
        ({"keyed_only": True}, {}, {"concat", "enum"}),
        ({"max_tx": 2}, {"max_tx": 2}, {"barring", "announcement-tag"}),
        ({"max_tx": 40}, {"max_tx": 40}, set()),
        ({"max_fp": 0.001}, {"max_fp": 0.001}, set()),
        ({"max_fp": 1}, {"max_fp": 1}, {"false-positive-cap"}),
        ({"tag_bytes": 4}, {"tag_bytes": 4}, set()),
        ({"confirm": 1e-20}, {"confirm": 1e-20}, set()),
        ({"confirm_after": 100}, {"mtu": 32}, set()),
    ],
    ids=lambda value: str(sorted(value)),
)
@pytest.mark.slow
def test_a_device_passes_however_it_is_set(settings, expected, skipped):
    link = VirtualLink(python_device(repair=True, **settings), 1)
    assert_passes(verdicts_of(link, repair=True, **expected), skipped)


def test_with_one_transmission_whatever_needs_a_second_is_skipped():
    verdicts = verdicts_of(VirtualLink(python_device(max_tx=1), 1), max_tx=1)
    assert rules_with(verdicts, "fail") == {}
    assert {"uplink-tag", "max-tx", "random-boot"} < rules_with(verdicts, "pass").keys()
    assert {"acknowledgment", "frame-tag", "ribbon"} < rules_with(verdicts, "skipped").keys()


@pytest.mark.parametrize(
    ("schemes", "taken"), [(0x40, "ribbon"), (0x04, "bloom"), (0x10, "concat")]
)
def test_a_device_with_one_scheme_passes(build, tmp_path, schemes, taken):
    build("puppet")
    edit = "internal.h", "HAS_SCHEME(code) ((COMMONACK_SCHEMES", f"HAS_SCHEME(code) (({schemes}"
    program = build_with(USUAL["fixed boot"]._replace(edits=[edit]), "puppet", tmp_path)
    verdicts = verdicts_of(VirtualLink(c_device(program, listens=True), 1))
    assert rules_with(verdicts, "fail") == {}
    assert rules_with(verdicts, "pass").keys() > DOWNLINKS
    assert rules_with(verdicts, "pass").keys() & {*KEYED, "concat", "enum"} == {taken}


def test_a_sleeping_device_with_a_duty_cycle_passes(build):
    start = c_device(build("puppet"), radio=(5, 400, 100, 100, 85), repair=True, listens=True)
    verdicts = verdicts_of(VirtualLink(start, 1), round_ms=10_000, repair=True)
    assert rules_with(verdicts, "fail") == {}
    assert {"ribbon", "stale-frame", "repair-gap"} | DOWNLINKS < rules_with(verdicts, "pass").keys()


@pytest.mark.slow
def test_a_device_with_a_message_a_second_passes_within_two_minutes():
    link = VirtualLink(python_device(), 1, arrivals=1)
    assert_passes(verdicts_of(link), REPAIR)
    assert link.time < 120


def test_a_device_that_polls_between_its_messages_passes():
    link = VirtualLink(python_device(listens=True, poll=0.1, repair=True), 1, arrivals=3)
    assert_passes(verdicts_of(link, repair=True), listens=True)


@pytest.mark.parametrize(("seconds", "verdict"), [(5, "pass"), (100, "skipped")])
def test_a_person_has_some_time_to_reset_the_device(seconds, verdict):
    link = VirtualLink(python_device(), 1, person=seconds)
    assert verdicts_of(link)["random-boot"].verdict == verdict


@pytest.mark.parametrize("name", MISTAKES)
def test_a_faulty_build_fails_the_right_rule_and_the_detail_names_the_mistake(
    build, tmp_path, name
):
    build("puppet")
    mistake = MISTAKES[name]
    program = build_with(mistake, "puppet", tmp_path)
    start = c_device(program, repair=mistake.repair, listens=name in LISTENERS)
    verdicts = verdicts_of(VirtualLink(start, 1), key=KEY.for_device(DEVICE), repair=mistake.repair)
    failures = rules_with(verdicts, "fail")
    assert mistake.detail in failures.get(mistake.rule, ""), failures
    assert verdicts[mistake.rule].packets
    if name not in OTHERS:
        assert list(failures) == [mistake.rule]


def test_a_listening_device_that_answers_no_path_challenge_is_told_so():
    class OneWayLink(VirtualLink):
        def send_messages(self, datagrams, to):
            """They wait for a path response that never comes."""

        def has_return_path(self):
            return False

    verdicts = verdicts_of(OneWayLink(python_device(listens=True), 1))
    assert list(rules_with(verdicts, "fail")) == ["downlink-message"]
    assert "answers a path challenge" in verdicts["downlink-message"].detail
    assert rules_with(verdicts, "pass").keys() & DOWNLINKS == set()


def test_a_device_of_another_network_fails_and_nothing_passes():
    verdicts = verdicts_of(VirtualLink(python_device(), 1), key=OTHER_KEY)
    assert list(rules_with(verdicts, "fail")) == ["keep-listening"]
    assert rules_with(verdicts, "pass") == {}


def test_another_device_than_the_one_to_check_is_named():
    verdicts = verdicts_of(VirtualLink(python_device(), 1), device=7)
    assert "only from 0x0000002a" in verdicts["keep-listening"].detail


def test_the_murmur_for_mistaken_seeds_is_murmur():
    for size in range(32):
        data = bytes(range(200, 200 + size))
        assert murmur(data) == mmh3.mmh3_x64_128_digest(data, MURMUR_SEED)


@pytest.mark.parametrize("scheme", KEYED)
def test_a_dialect_without_a_mistake_makes_a_true_ack(scheme):
    dialect = Dialect(Rule.TOKEN, "", KEY.for_device(7))
    for number in range(20):
        ack = decode_payload(*dialect.draft(Sent(1, 0, b"", number, 9, 0, False, b""), scheme, 100))
        assert token(7, number, 9) in ack
        assert ack.false_positive_rate < 1e-9
