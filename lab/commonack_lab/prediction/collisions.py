"""Why a retransmission collides more often than a new message does.

Whoever a message collided with sends again too, and causes further collisions. This follows those
extra senders to first order, which is close unless they are many beside the slots.
"""

import numpy as np

from commonack_lab.prediction.links import Floats


def losses_by_transmission(loss: float, slots: int, senders: Floats, acked: float) -> Floats:
    """`loss` is a new message's, and `senders` counts the others by their transmission.

    `acked` is the chance that a decoded uplink is not sent again.
    """
    success = (1 - loss) * acked
    again = 1 - success
    extras, seen = np.zeros_like(senders), np.zeros_like(senders)
    if again > 0:
        # Those in its own slot, given that it has to send again, beyond those of any other slot.
        own_slot = (1 / again - again) / slots
        for sent in range(1, len(senders)):
            added = own_slot + seen[sent - 1] * success / slots
            extras[1:] = extras[:-1] * again + senders[:-1] * added
            seen[sent] = extras.sum()
    return loss - (1 - loss) * np.expm1(-seen / slots)
