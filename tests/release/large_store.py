"""Writes a store whose index has filed parts, and prints the number of its messages.

It runs only under a release, whose internals it uses. Its arguments are the new store, and a state
file with two messages. The first goes into a part that is wholly filed, and the second into one
that is partly filed.
"""

import sqlite3
import sys
from contextlib import closing

from commonack_basestation import Message
from commonack_basestation.delivery.store.store import open_store

PART, FEW = 2**18, 1000

with closing(sqlite3.connect(sys.argv[2])) as state:
    first, second = (
        Message(int(device, 16), int(boot, 16), seq, 1, 1.0, data)
        for device, boot, seq, data in state.execute("SELECT device, boot, seq, data FROM messages")
    )
# Names are filed in their sorted order, so the state's device comes before all of these.
others = [Message(1000 + n % 100, 7, n // 100, 1, 1.0, b"%d" % n) for n in range(PART + 2 * FEW)]
messages = [first, *others[: 2 * FEW], second, *others[2 * FEW :]]

with open_store(sys.argv[1]) as store:
    # The ids start near the end of the first part, as after pruning, which halves the work.
    store.file.reserve(PART - FEW, {})
    for start in range(0, len(messages), 10 * FEW):
        store.add(messages[start : start + 10 * FEW])
    store.file.save_position("output", store.file.last_id())
print(len(messages))
