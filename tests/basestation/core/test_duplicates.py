from hypothesis import given
from hypothesis import strategies as st

from commonack_basestation.core.history import DuplicateFilter


@given(
    start=st.sampled_from([0, 2**24 - 100, 2**64 - 100]),
    messages=st.lists(st.tuples(st.integers(0, 2), st.integers(0, 3), st.integers(0, 255))),
)
def test_within_its_limits_it_is_a_set(start, messages):
    duplicates, seen = DuplicateFilter(), set()
    for device, boot, seq in messages:
        number = (start + (boot << 40) + seq) % 2**64
        assert duplicates.admit(device, number) == ((device, number) not in seen)
        seen.add((device, number))


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3000)), unique=True, max_size=200))
def test_beyond_its_limits_it_never_refuses_a_new_message(messages):
    duplicates = DuplicateFilter(max_devices=2)
    assert all(duplicates.admit(*message) for message in messages)


def test_the_longest_silent_device_is_forgotten_first():
    duplicates = DuplicateFilter(max_devices=2)
    assert [duplicates.admit(device, 0) for device in (1, 2, 1, 3, 1, 2)] == [1, 1, 0, 1, 0, 1]


@given(st.integers(0, 700), st.integers(0, 699))
def test_a_copy_from_before_the_window_does_not_hide_the_window(count, first):
    duplicates = DuplicateFilter()
    assert all(duplicates.admit(7, number) for number in range(count))
    again = [number for number in range(first, count) if duplicates.admit(7, number)]
    assert again == list(range(first, count - 256))


@given(
    start=st.sampled_from([0, 2**64 - 300]),
    steps=st.lists(st.tuples(st.sampled_from([1, 1, 1, 300, 2, 0, -1, -255]), st.booleans())),
)
def test_forgetting_and_long_runs_keep_the_last_window_exact(start, steps):
    duplicates, held, newest = DuplicateFilter(), set(), start
    for step, is_forgotten in steps:
        for place in range(newest + 1, newest + 301) if step == 300 else [newest + step]:
            assert duplicates.admit(7, place % 2**64) == (place not in held)
            held.add(place)
            newest = max(newest, place) if len(held) > 1 else place
        if is_forgotten and len(held) > 1:
            duplicates.forget(7, place % 2**64)
            held.remove(place)
    lacking = [(newest - i) % 2**64 for i in range(256) if newest - i not in held]
    assert duplicates.unknown(7, newest % 2**64, 2**256 - 1) == lacking
