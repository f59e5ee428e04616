"""Where the formulas for a cell stop being right. Each check raises NoPredictionError.

The checks use the settings and the model's own figures, and never the outcomes of messages.
"""

import numpy as np

from commonack_lab.analysis.prediction.cell import CellRun, Fates
from commonack_lab.analysis.prediction.links import Floats, NoPredictionError

# Where the air takes a larger share of a fleet's uplinks, those that survive do so by rare luck.
_MOST_COLLIDING = 0.9
# A prediction stands while what the model leaves out moves it by at most this share, or by no more
# than so many standard errors of the run.
_MOST_SHIFT, _MOST_ERRORS = 0.1, 1.5
# The same share, for the standard deviation that the places of a cell's devices give a failure.
_MOST_SPREAD = 0.5
# The random cells from which that deviation is estimated.
_CELLS = 8


def check_air(run: CellRun, fates: Fates) -> None:
    """Refuse a cell whose steady state the model can't be sure of."""
    model = run.model
    too_long = np.array([kind.airtime > kind.window * run.period for kind in model.air.kinds])
    if (fates.uplinks * model.arrives * (model.fades @ too_long)).any():
        raise NoPredictionError("some uplinks are longer than their send window")
    audible = model.fleet_means(fates.uplinks * model.arrives)
    if (model.fleet_means(fates.decoded) < (1 - _MOST_COLLIDING) * audible).any():
        raise NoPredictionError(
            f"over {_MOST_COLLIDING:.0%} of some devices' uplinks would collide, and no formula "
            "says how many get through so crowded a cell"
        )
    congested = run.fates(fates.load, congested=True)
    usual, worse = model.fleet_means(fates.failed), model.fleet_means(congested.failed)
    if (worse > (1 + _MOST_SHIFT) * usual + 1e-6).any():
        raise NoPredictionError("retransmissions can swamp the cell for good, and do so by chance")


def check_run(run: CellRun, fates: Fates, spreads: Floats) -> None:
    """Refuse a run whose failure depends much on its two ends, or on the places that it draws.

    `spreads` are those of `spread_from_others`.
    """
    model = run.model
    failure = model.fleet_means(fates.failed)
    devices = np.array([fleet.devices for fleet in model.fleets])
    messages = np.bincount(model.fleet_of, run.offered) * run.rounds
    # The variances of a measured failure that come from its messages, and from its devices' places.
    sampling = np.maximum(failure * (1 - failure), 1 / messages) / messages
    own_places = np.maximum(model.fleet_means(fates.failed**2) - failure**2, 0) / devices
    error = _MOST_ERRORS * np.sqrt(sampling + own_places)

    shift = np.abs(model.fleet_means(run.fates().failed) - failure)
    if (shift > np.maximum(_MOST_SHIFT * np.minimum(failure, 1 - failure), error)).any():
        raise NoPredictionError(
            "the run is too short for the cell's retransmissions to settle; raise --rounds"
        )
    # The interval allows for a fleet's own places, unless none fell where its failures would be.
    rare = np.sqrt(own_places) > np.maximum(
        _MOST_SPREAD * failure, _MOST_ERRORS * np.sqrt(sampling)
    )
    others = spreads > np.maximum(_MOST_SPREAD * failure, error)
    if (rare | others).any():
        raise NoPredictionError(
            "the failure depends too much on where a few devices happen to lie; compare several "
            "seeds, or give them one --distance-m"
        )


def spread_from_others(run: CellRun, fates: Fates) -> Floats:
    """The standard deviation that the places of its interferers give each fleet's failure."""
    model, rng = run.model, np.random.default_rng(0)
    differences = []
    for _ in range(_CELLS):
        drawn = [
            rng.multinomial(fleet.devices, model.shares[model.fleet_of == index]) / fleet.devices
            for index, fleet in enumerate(model.fleets)
        ]
        other = run.fates(fates.load * np.concatenate(drawn) / model.shares)
        differences.append(model.fleet_means(other.failed - fates.failed))
    return np.asarray(np.sqrt(np.mean(np.square(differences), axis=0)))
