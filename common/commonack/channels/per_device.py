"""A link for each device, as a file lists them: an erasure probability or a mean SNR."""

from collections.abc import Mapping

from commonack.channels.base import LinkModel, PerDeviceModel


class Listed(PerDeviceModel):
    """A model with a link for each listed device. `links` must be in order of identifier.

    An unlisted device borrows the link whose index is its identifier modulo the number of links.
    """

    def __init__(self, links: Mapping[int, LinkModel], file_digest: str) -> None:
        self.links = links
        self.file_digest = file_digest
        self._in_turn = list(links.values())

    def link(self, device: int) -> LinkModel:
        return self.links.get(device) or self._in_turn[device % len(self._in_turn)]
