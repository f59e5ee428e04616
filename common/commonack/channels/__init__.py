"""The table of channel models, and one direction of a link."""

from collections.abc import Callable, Sequence

from commonack.channels import aloha, erasure, gilbert_elliott, irsa, per_device, rayleigh, trace
from commonack.channels.base import ChannelModel, ContentionModel, LinkModel, PerDeviceModel
from commonack.channels.dice import Dice
from commonack.errors import InputError

# Each builds its model from what follows the colon in the option, or raises InputError.
MODELS: dict[str, Callable[[str], ChannelModel]] = {
    "none": erasure.parse_perfect,
    "erasure": erasure.parse,
    "rayleigh": rayleigh.parse,
    "ge": gilbert_elliott.parse,
    "trace": trace.parse,
    "per-device": per_device.parse,
    "aloha": aloha.parse,
    "irsa": irsa.parse,
}
# For the models that read a file: how to find its path in the same text.
_FILES: dict[str, Callable[[str], str]] = {"trace": str, "per-device": per_device.file_of}
AIRTIMES = ("frame", "payload")


def _split(spec: str) -> tuple[str, str]:
    name, _, arguments = spec.partition(":")
    return name.strip().lower().replace("_", "-"), arguments.strip()


def file_in(spec: str) -> str | None:
    """The path in an option such as "trace:loss.csv", if it has one."""
    name, arguments = _split(spec)
    return _FILES[name](arguments) or None if name in _FILES else None


def with_file(spec: str, locate: Callable[[str], str]) -> str:
    """The option with its path, if it has one, passed through `locate`."""
    path = file_in(spec)
    name, arguments = _split(spec)
    return f"{name}:{locate(path)}{arguments.removeprefix(path)}" if path else spec


class Channel:
    """A model applied in one direction, which is "uplink" or "downlink".

    `spec` is the option's text, such as "erasure:0.1". `airtime` says which bytes of a datagram
    set its rate. Raises InputError if either is wrong.
    """

    def __init__(self, direction: str, spec: str, airtime: str, seed: int = 0) -> None:
        if airtime not in AIRTIMES:
            raise InputError(f"must be {' or '.join(AIRTIMES)}, not {airtime!r}", option="airtime")
        name, arguments = _split(spec)
        if name not in MODELS:
            raise InputError(
                f"no channel model {name!r}; choose from {', '.join(MODELS)}, as in erasure:0.1",
                option=direction,
            )
        try:
            self.model = MODELS[name](arguments)
        except InputError as error:
            raise InputError(error.problem, option=direction) from None
        if direction != "uplink" and isinstance(self.model, ContentionModel):
            raise InputError(f"{name} is for the uplink, where devices collide", option=direction)
        self.direction = direction
        self.name = name
        self.lossless = self.model == erasure.Erasure(0)
        self.file_digest: str | None = getattr(self.model, "file_digest", None)
        self._shared_link = self.model if isinstance(self.model, LinkModel) else None
        self._whole_frame = airtime == "frame"
        self._dice = Dice(f"{seed} {direction}")

    def link(self, device: int) -> LinkModel:
        """A device's own link, on a channel without contention."""
        assert isinstance(self.model, PerDeviceModel)
        return self.model.link(device)

    def erases(
        self, device: int, round: int, size: int, payload_size: int, gain_db: float = 0
    ) -> bool:
        """Whether this device's datagram of `size` bytes is lost in this round."""
        link = self._shared_link or self.link(device)
        link = link.amplified(gain_db) if gain_db else link
        return link.erases(device, round, self.bits(size, payload_size), self._dice)

    def spares(self, datagrams: Sequence[tuple[int, int, int]], round: int) -> list[bool]:
        """Which of a round's datagrams get through, given each one's device and two sizes."""
        if isinstance(self.model, ContentionModel):
            return self.model.decodes([device for device, _, _ in datagrams], round, self._dice)
        return [not self.erases(device, round, size, data) for device, size, data in datagrams]

    def bits(self, size: int, payload_size: int) -> int:
        """A datagram's bits on air."""
        return 8 * (size if self._whole_frame else payload_size)
