"""The table of downlink messages: its states, its limits, and a store that changes underfoot."""

import shutil
from contextlib import closing

import pytest

from commonack import InputError, QueueFullError, RunError
from commonack_basestation.core.downlinks import Contact
from commonack_basestation.delivery.store.store import Store
from commonack_basestation.downlinks import queue as queue_module
from commonack_basestation.downlinks.message import new_message
from commonack_basestation.downlinks.queue import queue_in_memory
from tests.operation.rig import sql


@pytest.fixture
def queue():
    return queue_in_memory()


def add(queue, device=7, payload=b"x", now=0, **options):
    return queue.add(new_message(device, payload, now, **options))


def states(queue):
    return [(message.state, message.reason) for message in queue.messages(ended=True)]


def test_a_message_ends_once_and_keeps_the_reason_for_which_it_waited(queue):
    first, second = add(queue), add(queue)
    add(queue, expires_in=5), add(queue)
    assert queue.cancel(first.id, now=1).state == "cancelled"
    heads, ended = queue.exchange([Contact(7, int(first.id, 16))], now=2)
    assert ([head.id for head in heads], ended) == ([int(second.id, 16)], [])
    assert [message.ended for message in queue.expire(now=5)] == [5]
    queue.exchange([Contact(7, int(second.id, 16))], now=6)
    assert queue.cancel(second.id, now=7).state == "delivered"
    assert states(queue) == [
        ("cancelled", "no_uplink"),
        ("delivered", None),
        ("expired", "behind"),
        ("waiting", "no_uplink"),
    ]
    assert [message.ended for message in queue.unpublished(9)] == [1, 5, 6]
    queue.mark_published([first.id, second.id])
    assert [message.ended for message in queue.unpublished(9)] == [5]


def test_a_message_past_its_time_is_not_sent_but_may_still_be_confirmed(queue):
    confirmed, _ = add(queue, 7, expires_in=1), add(queue, 8, expires_in=1)
    heads, ended = queue.exchange([Contact(7, int(confirmed.id, 16)), Contact(8, None)], now=2)
    assert (heads, [message.state for message in ended]) == ([], ["delivered", "expired"])
    assert not queue.waiting


def test_a_reference_queues_a_message_once_for_each_device(queue):
    first = add(queue, reference="r")
    assert add(queue, now=1, reference="r") == first
    assert add(queue, 8, reference="r").id != first.id
    with pytest.raises(InputError, match="other data"):
        add(queue, payload=b"y", reference="r")


def test_an_id_that_is_taken_is_replaced(queue):
    ids = [add(queue, now=now, id=2**32 - 1).id for now in (0, 1, 1)]
    assert ids == ["ffffffff", "00000001", "00000001"]


def test_the_limits_refuse_clearly_and_old_results_make_room(queue, monkeypatch):
    for name, most in {"MOST_FOR_A_DEVICE": 2, "MOST_WAITING": 3, "MOST_RESULTS": 2}.items():
        monkeypatch.setattr(queue_module, name, most)
    messages = [add(queue), add(queue)]
    with pytest.raises(QueueFullError, match="2 messages are waiting for device 0x00000007"):
        add(queue)
    messages.append(add(queue, 8))
    with pytest.raises(QueueFullError, match="3 messages are waiting, which"):
        add(queue, 9)
    for message in reversed(messages):
        queue.cancel(message.id, now=1)
    kept = [messages[0].id, messages[1].id, add(queue, 9).id]
    assert [message.id for message in queue.messages(ended=True)] == kept


@pytest.mark.parametrize(
    "mistake",
    [
        {"device": -1},
        {"device": "7"},
        {"payload": "text"},
        {"payload": bytes(1201)},
        *({"expires_in": seconds} for seconds in (0, -1, float("nan"), float("inf"), "1h")),
        *({"reference": text} for text in ("", "x" * 129, "a\nb", "\udc80", 7)),
    ],
)
def test_a_bad_message_is_refused(queue, mistake):
    with pytest.raises(InputError):
        add(queue, **mistake)


@pytest.mark.parametrize("change", ["move", "delete", "replace by an older copy"])
def test_the_messages_follow_the_store_to_the_file_at_its_path(tmp_path, change):
    path, older = tmp_path / "m.db", tmp_path / "older.db"
    with closing(Store(path)) as store:
        messages = [store.with_downlinks(add) for _ in range(3)]
        sql(path, "VACUUM INTO ?", str(older))
        store.with_downlinks(lambda queue: queue.cancel(messages[0].id, now=1))
        before = store.with_downlinks(lambda queue: queue.messages(ended=True))
        if change == "move":
            path.rename(tmp_path / "moved.db")
        elif change == "delete":
            path.unlink()
        else:
            shutil.move(older, path)
        assert store.with_downlinks(lambda queue: queue.messages(ended=True)) == before
    with closing(Store(path)) as store:
        assert store.file.downlinks.messages(ended=True) == before


def test_a_row_that_a_user_has_damaged_is_named(tmp_path):
    with closing(Store(path := tmp_path / "m.db")) as store:
        store.with_downlinks(add)
        sql(path, "UPDATE commonack_downlinks SET device = 'seven'")
        with pytest.raises(RunError, match="damaged row in commonack_downlinks"):
            store.file.downlinks.refresh()
