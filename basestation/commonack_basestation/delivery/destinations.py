"""The destinations of a station's messages, opened and monitored together.

SQLite and paho are imported only when an option needs them, since each adds megabytes.
"""

from collections import Counter
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from commonack.incidents import total
from commonack.net.status import Metric
from commonack.options.station import ServeOptions
from commonack.problems import problems_of
from commonack_basestation.delivery.backlog import Backlog, MemoryBacklog
from commonack_basestation.delivery.collector import Deliver, open_collector
from commonack_basestation.delivery.keeper import DirectKeeper, Keeper
from commonack_basestation.downlinks.downlinks import Downlinks, QueueKeeper

if TYPE_CHECKING:
    from commonack_basestation.delivery.mqtt import Publisher
    from commonack_basestation.downlinks.mqtt import BrokerLink


class Destinations(NamedTuple):
    """The `keeper` that takes each round's messages, and the MQTT `publisher`, if there is one.

    The `queue` of downlink messages is here too, since it shares their store and their broker.
    Programs use it through `downlinks`, and the broker's other clients through `broker_link`.
    """

    keeper: Keeper
    publisher: "Publisher | None"
    queue: QueueKeeper
    downlinks: Downlinks
    broker_link: "BrokerLink | None"

    @property
    def incidents(self) -> Counter[str]:
        of_broker = [one.incidents for one in (self.publisher, self.broker_link) if one]
        return total(self.keeper.incidents, self.queue.incidents, *of_broker)

    @property
    def problems(self) -> list[str]:
        problems = self.keeper.problems + problems_of(self.queue.health)
        for client in (self.publisher, self.broker_link):
            problems += client.problems if client else []
        return problems

    def metrics(self) -> list[Metric]:
        delivered, store = self.keeper.collector.delivered, self.keeper.store
        pruned = store.pruner.deleted if store and store.pruner else 0
        published = self.publisher.sender.published if self.publisher else 0
        return [
            Metric("station_messages_delivered_total", "Messages handed on.", delivered),
            Metric("station_messages_published_total", "Messages that a broker took.", published),
            Metric("station_messages_pruned_total", "Messages that --keep deleted.", pruned),
            *self.queue.metrics(),
        ]

    def reload(self) -> None:
        """Reopen a rotated output, and retry the messages that the broker has refused."""
        self.keeper.collector.reopen_if_moved()
        if self.publisher:
            self.publisher.retry()


@asynccontextmanager
async def open_destinations(
    deliver: Deliver, options: ServeOptions, period: float, mtu: int
) -> AsyncIterator[Destinations]:
    """Open what `options` ask for, for rounds of `period` seconds. Raises InputError."""
    broker = options.broker
    keeper: Keeper
    backlog: Backlog | None
    in_store = None
    async with AsyncExitStack() as stack:
        has_store = options.store is not None
        collector = stack.enter_context(open_collector(deliver, has_store=has_store))
        if not has_store:
            backlog = MemoryBacklog() if broker else None
            keeper = DirectKeeper(collector, period, backlog)
            stack.callback(keeper.count_unpublished)
        else:
            from commonack_basestation.delivery.store_keeper import StoreBacklog, open_store_keeper

            keeper = await stack.enter_async_context(open_store_keeper(collector, period, options))
            backlog = StoreBacklog(keeper.store, keeper.worker)
            in_store = partial(keeper.worker.run, keeper.store.with_downlinks)
        queue = QueueKeeper(period, in_store)
        await stack.enter_async_context(queue.running())
        downlinks = Downlinks(queue, mtu)
        publisher = broker_link = None
        if broker and backlog is not None:
            from commonack_basestation.delivery.mqtt import publishing
            from commonack_basestation.downlinks.mqtt import linking

            publisher = await stack.enter_async_context(publishing(broker, backlog))
            broker_link = await stack.enter_async_context(linking(options, queue, downlinks))
        await stack.enter_async_context(keeper.running())
        yield Destinations(keeper, publisher, queue, downlinks, broker_link)
