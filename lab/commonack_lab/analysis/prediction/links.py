"""A fleet's links, grouped into classes of devices that have the same loss probabilities."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from commonack.channels import Channel
from commonack.channels.base import Chain, Cycle, LinkModel, Listed
from commonack.channels.erasure import Erasure
from commonack.ids import id_bits
from commonack.sizing import Sizing
from commonack.wire.uplink import uplink_overhead

Floats = NDArray[np.float64]
# The most combinations of transmission, class and channel states that a prediction follows.
MAX_CELLS = 2_000_000
_TOO_MANY = "the channels have too many patterns of loss in {} rounds to follow; lower --max-tx"


class NoPredictionError(Exception):
    """The formulas don't cover the case. The message says why.

    `warnings` has any warnings of overload that rougher formulas could still give.
    """

    warnings: tuple[str, ...] = ()


class States(NamedTuple):
    """The states of one direction's channel. A channel without memory has a single state.

    `losses[transmission, state]` is the loss probability, with one row if it is the same for every
    transmission. `shares` is the probability that a message starts in each state. A Markov chain
    has the transition matrix `moves`, which applies between transmissions. A recorded trace has
    `order`, the state at each of its offsets.
    """

    shares: Floats
    losses: Floats
    moves: Floats | None = None
    order: NDArray[np.intp] | None = None

    def chance_of_run(self, rounds: int) -> float:
        """The chance that this many rounds in a row are lost, from a random one on."""
        loss = self.losses[0]
        if self.moves is not None:
            all_lost = np.linalg.matrix_power(loss[:, None] * self.moves, rounds)
            return float((self.shares @ all_lost).sum())
        if self.order is None:
            return 0
        cycled = np.resize(loss[self.order], len(self.order) + rounds)
        logs = np.cumsum(np.log(np.maximum(cycled, 1e-30)))
        return float(np.exp(logs[rounds:] - logs[:-rounds]).mean())


class Links:
    """The uplink and downlink loss probabilities of each class of devices.

    `messages` maps (device, payload size) to a number of messages. The loss of a link without
    memory belongs to its class; that of a link with memory is in `states`, which all classes share.
    With `gain_db`, a device whose uplink was decoded hears the frame with that much more SNR.
    A fleet's `own_uplink` replaces the station's `uplink`, or adds to it if uplinks collide there.
    """

    def __init__(
        self,
        uplink: Channel,
        downlink: Channel,
        messages: Mapping[tuple[int, int], int],
        gain_db: float = 0,
        own_uplink: Channel | None = None,
    ) -> None:
        self.id_bits = id_bits(device for device, _ in messages)
        self.contention = uplink.contention
        self.has_formula = not self.contention or self.contention.loss(0, 0) is not None
        self._uplink_name = uplink.name
        uplink = own_uplink or uplink
        classes: Counter[tuple[LinkModel, int, LinkModel]] = Counter()
        for (device, payload), count in messages.items():
            bits = uplink.bits(uplink_overhead(id_bits([device])) + payload, payload)
            up = Erasure(0) if uplink.contention else uplink.link(device)
            classes[up, bits, downlink.link(device)] += count
        self.shares = np.array(list(classes.values())) / classes.total()
        self.uplink_losses = np.array([_class_loss(up, bits) for up, bits, _ in classes])
        self._downlinks = [down for _, _, down in classes]
        uplinks = [up for up, _, _ in classes]
        for links in (uplinks, self._downlinks):
            if not links[0].has_formula:
                raise NoPredictionError("a plug-in with its own `erases` has no formula")
            if len(set(links)) > 1 and links[0].memory:
                raise NoPredictionError("devices with traces of their own have no formula")
        self._memories = (uplinks[0].memory, self._downlinks[0].memory)
        self.has_memory = self._memories != (None, None)
        self.fades = self._downlinks[0].depends_on_length
        self.mean_uplink_loss = float(self.shares @ [up.loss(bits) for up, bits, _ in classes])
        self._downlink = downlink
        self._gain_db = gain_db
        self._downlink_losses: dict[int, Floats] = {}
        self._states: dict[int, tuple[States, States]] = {}

    def check_formula(self) -> None:
        """Raise NoPredictionError if the uplink has only a formula for infinitely many slots.

        That one is good enough to warn of overload, but not to predict a failure rate.
        """
        if not self.has_formula:
            name = self._uplink_name
            raise NoPredictionError(f"{name} has no formula for a finite number of slots")

    def downlink_losses(self, sizing: Sizing, payload_bits: int) -> Floats:
        """The chance of losing a frame with this payload, indexed `[was decoded, class]`."""
        bits = self._downlink.bits(sizing.frame_bytes(payload_bits), payload_bits // 8)
        if bits not in self._downlink_losses:
            losses = {
                link: [_class_loss(link, bits), _class_loss(link.amplified(self._gain_db), bits)]
                for link in set(self._downlinks)
            }
            self._downlink_losses[bits] = np.array([losses[x] for x in self._downlinks]).T
        return self._downlink_losses[bits]

    def states(self, max_tx: int) -> tuple[States, States]:
        """The uplink's and the downlink's states. Raises NoPredictionError if they are too many."""
        if max_tx not in self._states:
            up, down = (_states(memory, max_tx) for memory in self._memories)
            if max_tx * len(self.shares) * len(up.shares) * len(down.shares) > MAX_CELLS:
                raise NoPredictionError(_TOO_MANY.format(max_tx))
            self._states[max_tx] = up, down
        return self._states[max_tx]


def warn_of_unlisted_devices(channels: Iterable[Channel], devices: set[int]) -> list[str]:
    """Warn of devices that a `per-device` file doesn't list, which use another device's row."""
    return [
        f"devices that the {channel.direction}'s file lacks, which borrow a row: {len(missing)}"
        for channel in channels
        if isinstance(channel.model, Listed) and (missing := devices - channel.model.links.keys())
    ]


def _class_loss(link: LinkModel, bits: int) -> float:
    """The link's loss probability, or 0 if it has memory, since its `States` then hold the loss."""
    return 0 if link.memory else link.loss(bits)


def _states(memory: Chain | Cycle | None, rounds: int) -> States:
    if memory is None:
        return States(np.ones(1), np.zeros((1, 1)))
    if isinstance(memory, Chain):
        return States(np.array(memory.shares), np.array([memory.losses]), np.array(memory.moves))
    # In a trace, a state is a distinct run of `rounds` consecutive entries. The loop lengthens the
    # run at every offset by one entry at a time, and renumbers the distinct runs.
    losses = np.array(memory.losses)
    levels, entries = np.unique(losses, return_inverse=True)
    runs = np.zeros_like(entries)
    for round in range(rounds):
        longer = runs * len(levels) + np.roll(entries, -round)
        _, starts, runs, counts = np.unique(
            longer, return_index=True, return_inverse=True, return_counts=True
        )
        if len(starts) * rounds > MAX_CELLS:
            raise NoPredictionError(_TOO_MANY.format(rounds))
    places = (starts + np.arange(rounds)[:, None]) % len(losses)
    return States(counts / len(losses), losses[places], order=runs)
