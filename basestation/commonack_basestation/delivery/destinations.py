"""The destinations of a station's messages, opened and monitored together.

SQLite and paho are imported only when an option needs them. The command imports this module in
every agent too, where they would add megabytes.
"""

from collections import Counter
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import TYPE_CHECKING, NamedTuple

from commonack.net.metrics import Metric
from commonack_basestation.core.message import Deliver
from commonack_basestation.delivery.backlog import Backlog, MemoryBacklog
from commonack_basestation.delivery.direct_sink import DirectSink
from commonack_basestation.delivery.options import DeliveryOptions

if TYPE_CHECKING:
    from commonack_basestation.delivery.mqtt.publisher import Publisher


class Destinations(NamedTuple):
    """The `sink` that takes each round's messages, and the MQTT `publisher`, if there is one."""

    sink: DirectSink
    publisher: "Publisher | None"

    @property
    def incidents(self) -> Counter[str]:
        return sum((part.incidents for part in self if part), Counter[str]())

    @property
    def problems(self) -> list[str]:
        return self.sink.problems + (self.publisher.problems if self.publisher else [])

    def metrics(self) -> list[Metric]:
        delivered, pruned = self.sink.delivered, self.sink.pruned
        published = self.publisher.published if self.publisher else 0
        return [
            Metric("station_messages_delivered_total", "Messages handed on.", delivered),
            Metric("station_messages_published_total", "Messages that a broker took.", published),
            Metric("station_messages_pruned_total", "Messages that --keep deleted.", pruned),
        ]

    def reload(self) -> None:
        """Reopen a rotated store, and retry the messages that the broker has refused."""
        self.sink.reopen_if_moved()
        if self.publisher:
            self.publisher.retry()


@asynccontextmanager
async def open_destinations(
    deliver: Deliver, options: DeliveryOptions
) -> AsyncIterator[Destinations]:
    """Open the sink, and any store and MQTT publisher that `options` ask for. Raises InputError."""
    broker = options.broker
    backlog: Backlog | None
    async with AsyncExitStack() as stack:
        if options.store is None:
            backlog = MemoryBacklog() if broker else None
            sink = DirectSink(deliver, backlog)
            stack.callback(sink.count_unpublished)
        else:
            from commonack_basestation.delivery.store.backlog import StoreBacklog
            from commonack_basestation.delivery.store.sink import StoreSink
            from commonack_basestation.delivery.store.store import open_store

            store = stack.enter_context(open_store(options.store))
            sink = StoreSink(deliver, store, options.keep_seconds)
            backlog = StoreBacklog(store, "mqtt") if broker else None
        publisher = None
        if broker and backlog is not None:
            from commonack_basestation.delivery.mqtt.publisher import publishing

            publisher = await stack.enter_async_context(publishing(broker, backlog))
        yield Destinations(sink, publisher)
