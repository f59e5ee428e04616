"""From what is varied to the points and their options."""

import pytest

from commonack import InputError
from commonack.options.definitions import SWEEP_OPTIONS
from commonack.options.given import Given
from commonack_lab.experiments.sweeping.grid import SweepPoint, axes_of, options_at, points_of
from commonack_lab.experiments.sweeping.sweep import Sweep


def given(scenario=None, **options):
    return Given.from_arguments(SWEEP_OPTIONS, options, scenario)


def varied(scenario=None, **options):
    return {axis.name: axis.values for axis in axes_of(given(scenario, **options))}


@pytest.mark.parametrize(
    ("text", "name", "values"),
    [
        ("max-tx=1:7:3", "max_tx", [1, 4, 7]),
        (" --MAX_TX = 3, 1,3,", "max_tx", [3, 1]),
        ("max_tx=1:3,10:30:10", "max_tx", [1, 2, 3, 10, 20, 30]),
        ("arrivals=0.1:0.3:0.1", "arrivals", [0.1, 0.2, 0.3]),
        ("downlink.snr-db=-3:-7:-2", "downlink.snr_db", [-3, -5, -7]),
        ("uplink.1-h=1e-1", "uplink.1-h", [0.1]),
        ("repair=off,true", "repair", [False, True]),
        ("ack_bits=auto,64", "ack_bits", ["auto", 64]),
        (
            "uplink=erasure:0.1,ge:p=0.1,r=0.3,none",
            "uplink",
            ["erasure:0.1", "ge:p=0.1,r=0.3", "none"],
        ),
    ],
)
def test_values_are_lists_or_ranges_that_include_their_end(text, name, values):
    assert varied(vary=text) == {name: values}


@pytest.mark.parametrize(
    "lines",
    [
        'vary = ["uplink=erasure:0.1", "uplink=ge:p=0.1,r=0.3", "downlink.snr_db=1:2:1"]',
        '[vary]\nuplink = ["erasure:0.1", "ge:p=0.1,r=0.3"]\ndownlink.snr_db = "1:2"',
        'uplink = ["erasure:0.1", "ge:p=0.1,r=0.3"]\nvary = {"downlink.snr_db" = [1, 2]}',
    ],
)
def test_a_scenario_varies_by_texts_a_table_or_arrays_and_arguments_beat_it(tmp_path, lines):
    (scenario := tmp_path / "s.toml").write_text(
        f'ports = [1, 2]\nscheme = ["le", "hash"]\n{lines}'
    )
    expected = {"scheme": ["le", "hash"], "downlink.snr_db": [1, 2]}
    assert varied(scenario) == expected | {"uplink": ["erasure:0.1", "ge:p=0.1,r=0.3"]}
    assert varied(scenario, uplink="none") == expected
    assert varied(scenario, vary="uplink=none") == expected | {"uplink": ["none"]}


@pytest.mark.parametrize(
    ("option", "model", "parameter", "expected"),
    [
        ("uplink", "erasure:0.1", "p", "erasure:p=0.5"),
        ("uplink", "erasure", "p", "erasure:p=0.5"),
        ("uplink", "ge:0.1,r=0.2", "r", "ge:0.1,r=0.5"),
        ("downlink", "rayleigh:SNR-DB=3,antennas=2", "snr_db", "rayleigh:antennas=2,snr_db=0.5"),
        ("radio", "lora", "radius_m", "lora:radius_m=0.5"),
    ],
)
def test_a_parameter_replaces_only_itself_in_its_model(option, model, parameter, expected):
    options = given(vary=f"{option}.{parameter}=0.5", **{option: model})
    [point] = points_of(axes := axes_of(options))
    assert options_at(options, axes, point, 1)[option] == expected


def test_a_points_seed_depends_only_on_the_sweeps_seed_and_its_values():
    seed = SweepPoint({"max_tx": 2, "arrivals": 5.0}).seed(1)
    assert seed == SweepPoint({"arrivals": 5, "max_tx": 2}).seed(1) == 940468828474
    assert seed not in (
        SweepPoint({"max_tx": 2, "arrivals": 5}).seed(2),
        SweepPoint({"max_tx": 2}).seed(1),
    )


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({}, "nothing is varied"),
        ({"vary": "max_txs=1"}, "did you mean max_tx"),
        ({"vary": "log=a,b"}, "can't vary this"),
        ({"vary": "max_tx"}, "it has no values"),
        ({"vary": "max_tx=1,two"}, "'two' is not an integer"),
        ({"vary": "max_tx=5:1:1"}, "don't lead from 5 to 1"),
        ({"vary": "max_tx=1:5:0"}, "steps of 0"),
        ({"vary": "max_tx=1:1e99:1"}, "over 100,000 values"),
        ({"vary": ["seed=1:1000", "rounds=1:1000"]}, "1,000,000 points"),
        ({"vary": "max_tx.p=1"}, "have parameters"),
        ({"vary": "max_tx=1,2", "max_tx": 3}, "both set and varied"),
        ({"vary": "max_tx=0,300"}, "max_tx: must be from 1"),
        ({"vary": "downlink.snr_db=1"}, "give the model that has it"),
        ({"vary": "downlink.snr=1", "downlink": "rayleigh:3"}, "no parameter 'snr'"),
        ({"vary": "downlink.p=nan"}, "is not a number"),
        ({"vary": "traffic=missing.csv"}, "cannot read missing.csv"),
        ({"vary": "max_tx=1", "workers": 0}, "workers: must be from 1"),
        ({"vary": "max_tx=1", "messages": 9}, "only with --until-failures"),
    ],
)
def test_a_mistake_is_refused_before_anything_runs(options, problem):
    with pytest.raises(InputError, match=problem):
        Sweep(given(**options))
