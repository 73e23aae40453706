"""Calibrating a downlink: tune the beams once, then calibrate each user on his SINRs.

Importing this loads Sionna.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ..backend import NUMPY
from ..backend.active import xp
from ..backend.protocol import Context
from ..beamforming.checked import probes
from ..calibration import budget
from ..calibration.calibrate import Arguments
from ..calibration.draws import Draws
from ..calibration.recheck import trial_batches, warn_of_broken_limits
from ..calibration.result.sinr_design import SinrDesign
from ..calibration.run import Request, calibrate_draws
from ..calibration.sampling import InspectedDraws, draws_of
from ..channels.sampler import Sampler
from ..channels.sources.stored import Samples
from ..common import checks as check
from ..common.checks import Array
from ..common.progress import progress_bar
from ..common.seeds import derive_seed
from ..link import WiretapLink, with_users
from ..theory.intervals import mean_interval
from ..transmission import Blocks, SinrBlocks, WithoutBeams, joined
from .design import DownlinkDesign
from .listeners import Listeners
from .precoding import CertifiedPrecoder
from .sizes import Sizes
from .station import Station
from .tuning import TUNING_PACKETS, Tuner, in_parts


def calibrate_sampler(
    link: WiretapLink, num_users: int, other_users: str, sampler: Sampler, given: Arguments
) -> DownlinkDesign:
    """`calibrate` on the draws of a `DownlinkChannel`."""
    sizes, request = Sizes(link, num_users, other_users, sampler.num_subcarriers), given.request
    inspected = InspectedDraws(sampler, with_users(link, num_users), "channel")
    usual = sizes.usual_blocks(request.confidence, sampler.source.is_slow)
    limits = usual, sizes.most_blocks(given.is_coded), sizes.users_confidence(request.confidence)
    _, count = inspected.count(given.num_blocks, "the distinct rows of the samples", *limits)
    request = replace(
        request,
        menu=given.menu(sizes.users_link, sampler.context),
        beamformer=_own_precoder(given.beamformer, sizes, sampler),
    )

    def draws() -> Draws:
        inspected.forget()  # or the same draws would look like repeats
        return inspected.take(count, derive_seed(["calibrate", request.seed]))

    design = calibrate_downlink(sizes, draws, request, sampler.context)
    cautions = *inspected.faults, *design.cautions
    return replace(design, independent_rows=inspected.independent_rows(), cautions=cautions)


def _own_precoder(given: Any, sizes: Sizes, sampler: Sampler) -> CertifiedPrecoder | str:
    """The checked `beamformer` of `calibrate`. Its default, a name, stands for our own beams."""
    if isinstance(given, str) and given == "matched":
        return given
    if isinstance(given, str) or getattr(given, "_is_ours", False):
        raise check.InputError(
            "for a downlink, beamformer must be left out, for regularized zero-forcing, or be "
            f"your own with a signal beam for each user, got {given!r:.80}"
        )
    lead = [sampler.source.num_subcarriers] if sampler.source.num_subcarriers else []
    (probe,) = probes([*lead, sizes.num_users, sizes.link.num_tx_ant])
    return CertifiedPrecoder.of(given, probe, sampler.context.precision)


def calibrate_downlink(
    sizes: Sizes, draws: Callable[[], Draws], request: Request, context: Context
) -> DownlinkDesign:
    """The design. Each call of `draws` starts the draws anew.

    `request.beamformer` is a `CertifiedPrecoder`, or a name for our own beams. A user is calibrated
    on the blocks that serve him. Those are independent draws too, since the first blocks, on which
    the choice of users was tuned, are left out.
    """
    first = draws()
    count, spent = first.count, min(TUNING_PACKETS, first.count // 5)
    own = request.beamformer if isinstance(request.beamformer, CertifiedPrecoder) else None
    size, users = sizes.users_at_a_time(count), list[SinrDesign]()
    groups = [range(sizes.num_users)[x : x + size] for x in range(0, sizes.num_users, size)]
    steps = count * (1 + len(groups) + sizes.num_users)
    with progress_bar("Calibrating", steps, request.progress) as advance:
        tuner = Tuner(sizes.link, sizes.other_users, _first_rows(first, spent), own)
        station = tuner.best(lambda share: advance(round(share * count)))
        for group in groups:
            with draws().batches(advance) as batches:
                fresh = _without_first(cast(Iterator[Blocks[Array]], batches), spent)
                sinrs = _served_sinrs(station, fresh, group, sizes.other_users)
            for user in group:
                mine = replace(request, seed=derive_seed([request.seed, user]))
                users.append(_users_design(sizes, sinrs.pop(0), count - spent, mine, context))
                advance(count)
    return DownlinkDesign(
        link=sizes.link,
        scheme=request.scheme,
        confidence=request.confidence,
        num_blocks=count,
        users=tuple(users),
        cautions=(*first.cautions, *(caution for user in users for caution in user.cautions)),
        _station=station,
    )


def try_downlink(
    design: DownlinkDesign, sampler: Sampler, other_users: str, drawn: WiretapLink
) -> None:
    """Warn if the design clearly breaks a user's limit on the draws of the link `drawn`."""
    if not (batches := cast(list[Blocks[Array]], trial_batches(sampler, drawn, True))):
        return
    with xp.outside_graph():
        sinrs = _served_sinrs(design._station, batches, range(len(design.users)), other_users)
    for index, (user, rows) in enumerate(zip(design.users, sinrs, strict=True)):
        if len(rows.bob) and not user.reason:
            warn_of_broken_limits(user, [rows], None, f"user {index}'s")


def _first_rows(draws: Draws, count: int) -> Blocks[Array]:
    parts: list[Any] = []
    with draws.batches() as batches:
        while sum(len(part.bob) for part in parts) < count:
            parts.append(next(batches))
    return joined(parts).select(slice(count))


def _without_first(batches: Iterator[Blocks[Array]], count: int) -> Iterator[Blocks[Array]]:
    for batch in batches:
        yield batch.select(slice(max(count, 0), None))
        count -= len(batch.bob)


def _served_sinrs(
    station: Station, batches: Iterable[Blocks[Array]], users: Sequence[int], other_users: str
) -> list[SinrBlocks[Array]]:
    """The SINRs of each of the `users`, in the blocks that serve him."""
    parts: list[list[SinrBlocks[Array]]] = [[] for _ in users]
    for batch in batches:
        pieces = []
        for blocks in in_parts(batch):
            plan = station.plan(blocks.known.astype(complex), NUMPY)
            bob, eves, *_ = station.hear(blocks, plan, other_users, NUMPY)
            pieces.append([np.asarray(x, np.float32) for x in (bob, eves, plan.expected)])
        for mine, user in zip(parts, users, strict=True) if pieces else ():
            sinrs = joined([SinrBlocks(*(x[:, user] for x in piece)) for piece in pieces])
            mine.append(sinrs.select(sinrs.expected[:, 0] > 0))
    return [joined(parts.pop(0)) for _ in users]


def _users_design(
    sizes: Sizes, sinrs: SinrBlocks[Array], num_blocks: int, request: Request, context: Context
) -> SinrDesign:
    """The design for a user with these SINRs, which he has in some of `num_blocks` blocks."""
    link, confidence = sizes.users_link, sizes.users_confidence(request.confidence)
    served, least = len(sinrs.bob), budget.least_blocks(link, confidence)
    if served < least:  # a calibration on dead channels gives a design that never sends
        sinrs = sinrs.map(lambda x: np.zeros((200, *x.shape[1:]), x.dtype))
    sampler = Sampler(Samples(sinrs, sizes.num_subcarriers, context), 0.0, context)
    draws = draws_of(sampler, link, len(sinrs.bob), request.seed)
    request = replace(request, confidence=confidence, progress=False)
    request = replace(request, beamformer=WithoutBeams(knows_eve=True), eve=Listeners())
    design = cast(SinrDesign, calibrate_draws(draws, request)[0])
    if served < least:
        reason = f"he is served in {served} of {num_blocks} draws, and a certificate needs {least}"
        return replace(design, reason=reason, num_blocks=served)
    return design if design.reason else _over_all_blocks(design, served, num_blocks)


def _over_all_blocks(design: SinrDesign, served: int, num_blocks: int) -> SinrDesign:
    """The design, with figures that count the blocks in which its user is not served too."""
    share, (low, high) = served / num_blocks, mean_interval(num_blocks, served, served, 1.0)
    least, most = cast(tuple[float, float], design.throughput_interval)
    fewest_lost, most_lost = cast(tuple[float, float], design.loss_interval)
    return replace(
        design,
        throughput=design.throughput * share,
        throughput_interval=(least * low, most * high),
        transmit_probability=design.transmit_probability * share,
        loss_interval=(1 - (1 - fewest_lost) * high, 1 - (1 - most_lost) * low),
    )
