"""The table of channel models, and one direction of a link."""

from commonack.channels.base import ChannelModel
from commonack.channels.dice import Dice
from commonack.channels.erasure import Erasure, Perfect
from commonack.channels.rayleigh import Rayleigh
from commonack.errors import InputError

MODELS: dict[str, type[ChannelModel]] = {
    "none": Perfect,
    "erasure": Erasure,
    "rayleigh": Rayleigh,
}
AIRTIMES = ("frame", "payload")


class Channel:
    """A model applied in one direction, which is "uplink" or "downlink".

    `spec` is the option's text, such as "erasure:0.1". `airtime` says which bytes of a datagram
    set its rate. Raises InputError if either is wrong.
    """

    def __init__(self, direction: str, spec: str, airtime: str, seed: int = 0) -> None:
        if airtime not in AIRTIMES:
            raise InputError(f"must be {' or '.join(AIRTIMES)}, not {airtime!r}", option="airtime")
        name, _, arguments = spec.partition(":")
        name = name.strip().lower()
        if name not in MODELS:
            raise InputError(
                f"no channel model {name!r}; choose from {', '.join(MODELS)}, as in erasure:0.1",
                option=direction,
            )
        try:
            self._model = MODELS[name].parse(arguments.strip())
        except InputError as error:
            raise InputError(error.problem, option=direction) from None
        self._whole_frame = airtime == "frame"
        self._dice = Dice(f"{seed} {direction}")

    def erases(self, device: int, round: int, size: int, payload_size: int) -> bool:
        """Whether this device's datagram of `size` bytes is lost in this round."""
        return self._model.erases(device, round, self._bits(size, payload_size), self._dice)

    def loss(self, size: int, payload_size: int) -> float:
        """The probability of that, by the model's formula."""
        return self._model.loss(self._bits(size, payload_size))

    def _bits(self, size: int, payload_size: int) -> int:
        return 8 * (size if self._whole_frame else payload_size)
