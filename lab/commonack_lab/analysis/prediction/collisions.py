"""Correlated collisions: under ALOHA, a retransmission collides more often than a new message.

The uplinks that a message collided with are retransmitted too, and cause further collisions. This
module counts those extra senders to first order, which is accurate while they are few compared with
the slots.
"""

import numpy as np

from commonack_lab.analysis.prediction.links import Floats


def losses_by_transmission(loss: float, slots: int, senders: Floats, acked: float) -> Floats:
    """The chance that a message's first, second, ... L-th transmission is lost to a collision.

    `loss` is that chance for a new message, and `senders` counts the other senders by which
    transmission they are on. `acked` is the chance that a decoded uplink is not retransmitted.
    """
    success = (1 - loss) * acked
    unacked = 1 - success
    # `extras` counts the extra senders by their own transmission. `seen` is their total at each of
    # this message's transmissions.
    extras, seen = np.zeros_like(senders), np.zeros_like(senders)
    if unacked > 0:
        # Given that this message is retransmitted, its slot yields more retransmissions than an
        # average slot. This is the excess, for each other sender.
        own_slot = (1 / unacked - unacked) / slots
        for sent in range(1, len(senders)):
            added = own_slot + seen[sent - 1] * success / slots
            extras[1:] = extras[:-1] * unacked + senders[:-1] * added
            seen[sent] = extras.sum()
    return loss - (1 - loss) * np.expm1(-seen / slots)
