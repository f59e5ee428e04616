"""Logs that are longer than what is held in memory."""

import tracemalloc

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from commonack import RunError
from commonack.files import log
from commonack.ids import ROUNDS
from commonack_device.traffic.sources import Poisson
from commonack_lab.results.ledger import Ledger, RecordNumbers
from commonack_lab.results.report import Details, RoundSeries
from tests.support import results_of, simulated_records, summaries_of

LOSSY = {"ack_bits": 40, "uplink": "erasure:0.3"}


def everything_shown(records):
    shown = [vars(Details.of(result)) for result in results_of(records)]
    return [
        {k: vars(v) if isinstance(v, RoundSeries) else v for k, v in one.items()} for one in shown
    ]


@pytest.mark.parametrize(
    "runs",
    [
        [{"station": LOSSY}],
        [{"station": LOSSY, "device": {"repair": True}}],
        [{"station": {"uplink": "ge:p=0.1,r=0.2"}, "seed": seed} for seed in (1, 2)],
        [{"station": LOSSY | {"scheme": scheme}} for scheme in ("le", "bloom")],
        [{"station": {"uplink": "aloha:slots=4"}}],
    ],
    ids=["plain", "repair", "restart", "two trials", "overload"],
)
def test_many_small_batches_give_what_one_gives(monkeypatch, runs):
    records = [record for run in runs for record in simulated_records(**run)]
    whole = everything_shown(records)
    monkeypatch.setattr("commonack_lab.results.ledger.BATCH_ENTRIES", 20)
    assert everything_shown(records) == whole


def test_round_numbers_may_wrap():
    records = simulated_records(station=LOSSY)
    first = next(record.round for record in records if isinstance(record, log.RoundClosed))

    def shifted(record):
        rounds = {
            name: getattr(record, name, None) for name in ("round", "first_round", "settled_after")
        }
        changes = {name: (r - first - 9) % ROUNDS for name, r in rounds.items() if r is not None}
        return msgspec.structs.replace(record, **changes)

    [plain], [wrapped] = everything_shown(records), everything_shown(map(shifted, records))
    assert wrapped["decoded"] == plain["decoded"]
    assert wrapped["backlog"] == plain["backlog"]
    assert wrapped["summary"].succeeded == plain["summary"].succeeded


def made_up_log(rounds):
    """One message in each round, from ten devices."""
    start = simulated_records(Poisson(devices=10, arrivals=1, rounds=1))
    yield from (record for record in start if record.n == 0)
    station, agent = (record.source for record in start if record.n == 0)
    for n in range(rounds):
        name = f"{n % 10:08x}-{n // 100:010x}-{n // 10}"
        yield log.RoundClosed(n, n, 1, 1, 1, source=station, n=2 * n + 1)
        yield log.MessagesDecoded(n, [name], source=station, n=2 * n + 2)
        yield log.MessageSettled(
            name, "acked", None, 1, 0, n, n, 0, (), n / 1e4, n, source=agent, n=n + 1
        )


@pytest.mark.slow
def test_what_is_held_does_not_grow_with_the_rounds_or_the_messages(monkeypatch):
    monkeypatch.setattr("commonack_lab.results.ledger.BATCH_ENTRIES", 500)
    summaries_of(made_up_log(10))
    peaks = []
    for rounds in (1000, 10_000):
        tracemalloc.start()
        [result] = results_of(made_up_log(rounds))
        assert Details.of(result).rounds == result.summary.succeeded == rounds
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # Keeping as little as one float for each of the further rounds would take 288 KB.
    assert peaks[1] - peaks[0] < 100_000


def test_a_full_disk_is_explained(monkeypatch):
    monkeypatch.setattr("commonack_lab.results.ledger.BATCH_ENTRIES", 20)
    ledger = Ledger()
    ledger.scratch.write("PRAGMA max_page_count = 8")
    with pytest.raises(RunError, match="disk is full; set TMPDIR"):
        ledger.add(made_up_log(1000))


@given(st.lists(st.integers(0, 30)))
def test_record_numbers_are_known_like_a_set(numbers):
    runs, seen = RecordNumbers(), set()
    for number in numbers:
        assert runs.add(number) == (number not in seen)
        seen.add(number)
        assert runs.missing == max(seen) + 1 - len(seen)
        assert runs.has_gaps == (runs.missing > 0)


def test_a_series_has_each_spans_mean_and_extremes():
    series = RoundSeries(10, 10 + 1199)
    for first, end, value in [(0, 11, 9), (11, 14, 3), (14, 16, 0), (1207, 5000, 1)]:
        series.add(first, end, value)
    assert (series.width, len(series.means)) == (3, 400)
    assert (series.means[:2], series.lows[:2], series.highs[:2]) == ([5, 1], [3, 0], [9, 3])
    assert [mean for mean in series.means[2:] if mean == mean] == [1]
