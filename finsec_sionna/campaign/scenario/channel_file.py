"""A scenario's channel file: its distinct rows, scaled, and their order."""

import math
import warnings
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from ...channels.inspection.copies import distinct_rows
from ...channels.inspection.independence import find_dependence, traits
from ...channels.inspection.spoilage import find_spoilage, find_zone_spoilage
from ...channels.named.catalog import ChannelSpec
from ...channels.named.files import FileRows, Reading, file_digest, read_channels
from ...common.checks import Array, InputError
from ...common.progress import say
from ...link import CHANNEL_SIZES, WiretapLink, with_users
from .point import FileFacts, Point


def inspect_file(path: Path, point: Point, csi_errors: list[float]) -> FileFacts:
    """Read a file at the start of a run, and tell the user how it was read."""
    sha256 = file_digest(path)
    (blocks, summary, cautions, places), independent_rows = _load(path, sha256, *_layout(point))
    say(summary)
    for caution in cautions:
        warnings.warn(caution, stacklevel=2)
    if blocks.estimate is not None and any(csi_errors):
        raise InputError(f"csi_error must be 0, since {path} has h_estimate, got {max(csi_errors)}")
    return FileFacts(
        sha256,
        len(blocks.bob),
        blocks.bob.shape[1],
        independent_rows,
        None if places is None else len(places),
        blocks.eve_estimate is not None,
    )


def file_rows(path: Path, point: Point, rows: range) -> FileRows:
    """Some `rows` of the file, in an order that the seed shuffles. Calibration has the first."""
    assert point.file
    blocks, _, _, places = _load(path, point.file.sha256, *_layout(point))[0]
    order = _order(len(blocks.bob), point.seed)
    return FileRows(blocks.select(order[rows.start : rows.stop]), places)


def _layout(point: Point) -> tuple[WiretapLink, ChannelSpec]:
    """The link and the channel, alike for all points that read their file in the same way."""
    counts = {name: getattr(point.link, name) for name in CHANNEL_SIZES}
    link = WiretapLink(**counts, snr_bob_db=0, snr_eve_db=0, blocklength=20, max_leakage=1)
    link = with_users(link, point.num_users) if point.num_users else link
    return link, replace(point.channel, csi_error=0.0, eve_csi_error=None, other_users=None)


@lru_cache(maxsize=2)
def _load(
    path: Path, sha256: str, link: WiretapLink, spec: ChannelSpec
) -> tuple[Reading, int | None]:
    """The file's channels, with Bob's and Eve's each scaled by one constant to a mean power of 1.

    The number is that of `FileFacts.independent_rows`.
    """
    blocks, summary, cautions, places = read_channels(path, link, spec)
    if file_digest(path) != sha256:
        raise InputError(f"{path} has changed while this campaign ran")
    num_stored, blocks = len(blocks.bob), blocks.select(distinct_rows(blocks))
    faults = find_spoilage(blocks, is_scaled_later=True)
    faults += [] if places is None else find_zone_spoilage(places)
    cautions += [f"in {path}, {fault}" for fault in faults]
    hers = ("h_eve", blocks.eves) if places is None else ("h_eve_places", places)
    bob, eve = _level(path, "h_bob", blocks.bob), _level(path, *hers)
    places = None if places is None else (places / eve).astype(np.complex64)
    if abs(gap_db := 20 * math.log10(eve / bob)) > 1:
        cautions.append(
            f"in {path}, Eve's mean power is {gap_db:+.1f} dB from Bob's. Both are scaled to 1, so "
            "unless your SNRs already have that difference, "
            f"set snr_eve_db = snr_bob_db {gap_db:+.1f}"
        )
    scaled = blocks.map(
        lambda h: h / (eve if h is blocks.eves or h is blocks.eve_estimate else bob)
    )
    scaled = scaled.map(lambda h: h.astype(np.complex64, copy=False))
    if found := find_dependence([traits(scaled)], spacing=num_stored / len(scaled.bob)):
        cautions.append(f"in {path}, {found.message}")
    return Reading(scaled, summary, cautions, places), found.independent_rows if found else None


def _level(path: Path, name: str, h: Array) -> float:
    """The root mean square, without an overflow or underflow on the way."""
    magnitudes = np.abs(h)
    peak = float(magnitudes.max())
    if not peak:
        raise InputError(f"{name} of {path} is all zeros, so it cannot be scaled to a power of 1")
    return peak * float(np.sqrt(np.mean(np.square(magnitudes / peak), dtype=float)))


@lru_cache(maxsize=2)
def _order(count: int, seed: int) -> Array:
    return np.random.default_rng(seed).permutation(count)
