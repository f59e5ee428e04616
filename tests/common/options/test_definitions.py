"""Each option has one definition, from which all else follows."""

from dataclasses import fields

from commonack.options.definitions import DEFINING_CLASSES, OPTIONS
from docs import generate

FIELDS = [(settings, field) for settings in DEFINING_CLASSES for field in fields(settings)]


def test_each_option_is_defined_once():
    assert sorted(field.name for _, field in FIELDS if field.metadata) == sorted(OPTIONS)


def test_a_field_that_shares_an_option_has_its_default():
    different = {
        f"{settings.__name__}.{field.name}"
        for settings, field in FIELDS
        if field.default != OPTIONS[field.name].default
    }
    assert different == {"StationConfig.ack_bits", "DeviceConfig.scheme"}


def test_the_types_of_the_calls_keywords_are_up_to_date():
    source = generate.KEYWORDS.read_text("utf-8")
    assert source == generate.with_current_keywords(source), "run python -m docs.generate"
