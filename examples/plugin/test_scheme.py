from commonack_example_plugin import PartitionedBloom

from commonack import check_scheme


def test_the_scheme_keeps_its_word():
    assert check_scheme(PartitionedBloom) is None
