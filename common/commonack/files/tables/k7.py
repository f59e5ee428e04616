"""Reading K7, the 6TiSCH simulator's format for measured links (docs/channels.md, "Files")."""

from collections import defaultdict
from contextlib import suppress
from statistics import fmean

from commonack.errors import InputError
from commonack.files.tables.columns import Need
from commonack.files.tables.csv_table import read_csv
from commonack.files.tables.device_column import read_devices
from commonack.files.tables.table import Table

K7_NEEDS = [Need(["src"]), Need(["dst"]), Need(["pdr"])]


def read_k7(path: str, text: str) -> tuple[Table, dict[int, float]]:
    """The table, and each link's mean loss by its device. Raises InputError."""
    table = read_csv(path, text, K7_NEEDS)
    rows = zip(table.numbers_within("pdr", 0, 1), _weights(path, text, table), strict=True)
    # A row without both ends is a mean over several links.
    ends = zip(table.columns["src"], table.columns["dst"], strict=True)
    kept = [
        (*cells, row)
        for cells, row in zip(ends, rows, strict=True)
        if all(c.text.strip() for c in cells)
    ]
    if not kept:
        raise InputError(f"{path} has no row with both a src and a dst")
    nodes = Table(
        path, {"device": [cell for source, target, _ in kept for cell in (source, target)]}
    )
    ids, links = read_devices(nodes), defaultdict(list)
    for source, target, (*_, row) in zip(ids[::2], ids[1::2], kept, strict=True):
        links[source, target].append(row)
    losses = [1 - fmean(*zip(*links[link], strict=True)) for link in sorted(links)]
    sources = [source for source, _ in sorted(links)]
    has_one_each = len(set(sources)) == len(sources)
    naming = "its src" if has_one_each else "numbered from 1, in order of src and dst"
    skipped = len(table.columns["pdr"]) - len(kept)
    table.notes.append(
        f"read {len(links):,} links as K7; each link's device is {naming}"
        + (f"; skipped rows without src or dst: {skipped:,}" if skipped else "")
    )
    devices = sources if has_one_each else range(1, len(links) + 1)
    return table, {device: round(loss, 12) for device, loss in zip(devices, losses, strict=True)}


def _weights(path: str, text: str, table: Table) -> list[float]:
    """Each row's `tx_count`, or equal weights unless every row has one."""
    with suppress(InputError):
        counted = read_csv(path, text, [*K7_NEEDS, Need(["tx_count"])])
        return counted.numbers_within("tx_count", 1, 1e12)
    return [1.0] * len(table.columns["pdr"])
