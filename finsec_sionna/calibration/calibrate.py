"""`layers.calibrate`: the checks of its arguments, and the choice of draws."""

import weakref
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, runtime_checkable

from ..backend.active import xp
from ..backend.protocol import Context
from ..channels.sampler import Sampler
from ..coding.code_set import Codes, CodeSet
from ..coding.menu import refuse_options
from ..common import checks as check
from ..common.seeds import derive_seed
from ..link import SCHEMES, WiretapLink, check_link
from . import budget
from .fitting.plan import Menu
from .knowledge import knowledge_for
from .result.design import CalibratedDesign
from .run import Request, calibrate_draws
from .sampling import InspectedDraws

_MOST_TRIES = 3
# So that a link model need not try a design on the very channel that certified it.
_CALIBRATED_ON: weakref.WeakKeyDictionary[object, Callable[[], object]] = (
    weakref.WeakKeyDictionary()
)


class _LeftOut(str):
    """A default that can be told from the same word given as an argument."""


_USUAL_BEAMS = _LeftOut("matched")


class _Coding(NamedTuple):
    codes: Codes | None
    num_trials: int | None
    num_iter: int | None
    decoder: str
    constellation: Any


class Arguments(NamedTuple):
    """The arguments of `calibrate`. Those outside the `request` are yet to be checked."""

    request: Request
    num_blocks: int | None
    beamformer: Any
    coding: _Coding

    @property
    def is_coded(self) -> bool:
        return self.coding.codes is not None

    def menu(self, link: WiretapLink, context: Context) -> Menu:
        codes, num_trials, num_iter, decoder, constellation = self.coding
        if codes is None:
            refuse_options("the ideal code", num_iter, decoder, constellation)
            if num_trials is not None:
                raise check.InputError(f"num_trials is for real codes, got {num_trials!r} without")
            return Menu()
        code_set = CodeSet.from_arguments(codes, num_iter, link, context, decoder, constellation)
        trials = code_set.trials(num_trials)  # which refuses before any draw is made
        return Menu(code_set, None if num_trials is None else trials, self.request.progress)


@runtime_checkable
class Channel(Protocol):
    """A `layers.WiretapChannel` or a `layers.DownlinkChannel`, which knows what it needs done."""

    def _calibrate(self, link: WiretapLink, arguments: Arguments) -> Any: ...


def calibrate(
    link: WiretapLink,
    channel: Channel,
    scheme: str = "adaptive",
    *,
    codes: Codes | None = None,
    num_blocks: int | None = None,
    confidence: float = 0.99,
    seed: int = 0,
    progress: bool = True,
    num_trials: int | None = None,
    num_iter: int | None = None,
    beamformer: str | Callable[..., Any] = _USUAL_BEAMS,
    decoder: str = "sionna",
    constellation: Any = "qam",
) -> Any:
    """Design `link` for any channel that can be sampled, and certify the design on fresh draws.

    With probability `confidence`, the mean leakage and Bob's mean error over transmitted blocks are
    within `link.max_leakage` and `link.max_error`. Those are means over Bob's and Eve's channels
    and places, so a single place of Eve may leak far more, unless she has a zone. They hold on
    `channel`, whose draws have to be independent; if their order shows that they are not, a warning
    and the design say so.

    With an `EveZone`, the leakage is that at each block's worst place. `calibrate` searches for
    such places, fits the design against them, and certifies it against a new search.

    With a real code on a resource grid, on subcarriers or on streams, Bob's errors are counted by
    decoding fresh blocks. The design's `error_is_counted` tells whether the count was enough.

    Args:
        link: The link to design for.
        channel: The `WiretapChannel` to draw from, or a `DownlinkChannel` for several users.
        scheme: "adaptive" or "nonadaptive".
        codes: `None` for the ideal code, whose design goes to `SecureLink`; or the `codes` of a
            `CodedLink`, which then takes the design. `SecrecyOptimizer` takes either kind.
        num_blocks: The draws to use. By default enough for the limits, or every distinct row of
            `WiretapChannel.from_samples`. Too few is an error that says how many are needed.
        confidence: The probability that the certificate is right, 0.5 to 1 − 1e-9.
        seed: Fixes the draws, but for the order of a `CIRDataset`. Sionna's generator is left as
            it was.
        progress: Whether to show a progress bar.
        num_trials, num_iter, decoder, constellation: As for `CodedLink`.
        beamformer: "matched" beams straight at Bob, as the paper does. "steered" leans away from
            Eve wherever the draws show that this gains. Or a beamformer layer, or your own Keras
            layer, PyTorch module or function from `h_estimate` to `(signal, noise)`. Leave it
            out for a channel from SINRs. If Alice has an estimate of Eve, the default is
            "steered", and a function of yours with a second argument gets `h_eve_estimate` too.

    Returns:
        A `CalibratedDesign`. On a channel without secrecy it sends nothing, and has a `reason`. For
        a `DownlinkChannel` it is a `DownlinkDesign`, whose limits hold for every user; its beams
        are regularized zero-forcing unless `beamformer` is your own.

    >>> import finsec_sionna as fs
    >>> from finsec_sionna import layers
    >>> link = fs.WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=256,
    ...                       max_leakage=0.01)
    >>> channel = layers.WiretapChannel(link, csi_error=0.05)
    >>> design = layers.calibrate(link, channel, num_blocks=40_000, progress=False)
    >>> out = layers.SecureLink(link, channel=channel, design=design)(50_000)
    >>> round(out.throughput.mean), out.mean_leakage.mean < 0.01
    (2, True)
    """
    link, scheme = check_link(link, takes_sinrs=True), check.choice("scheme", scheme, SCHEMES)
    confidence = check.real("confidence", confidence, 0.5, 1 - 1e-9)
    seed = check.integer("seed", seed, 0, 2**63 - 1)
    if not isinstance(channel, Channel):
        raise check.InputError(
            f"channel must be a WiretapChannel, got {channel!r:.80}; pass a Sionna channel to one "
            "as bob_channel and eve_channel, or as source, and SINRs to WiretapChannel.from_sinrs"
        )
    coding = _Coding(codes, num_trials, num_iter, decoder, constellation)
    request = Request(scheme=scheme, confidence=confidence, seed=seed, progress=progress)
    budget.check_model(link, codes is not None)
    with xp.outside_graph():
        design = channel._calibrate(link, Arguments(request, num_blocks, beamformer, coding))
    _CALIBRATED_ON[design] = weakref.ref(channel)
    return design


def calibrate_link(link: WiretapLink, sampler: Sampler, given: Arguments) -> CalibratedDesign:
    """`calibrate` for one Bob, on the draws of his `WiretapChannel`."""
    sampler.check_blocklength(link)
    beamformer, confidence = given.beamformer, given.request.confidence
    if beamformer is _USUAL_BEAMS and sampler.has_eve_estimate:
        beamformer = "steered"
    alice = knowledge_for(link)
    draws = InspectedDraws(sampler, link, alice.row)
    usual = budget.usual_blocks(link, confidence, sampler.source.is_slow, sampler.zone is not None)
    subcarriers = None if sampler.grid else sampler.num_subcarriers
    searched = sampler.num_subcarriers if sampler.zone else None
    most = budget.most_blocks(link, subcarriers, given.is_coded, searched, sampler.has_eve_estimate)
    name, count = draws.count(given.num_blocks, alice.stored_rows, usual, most, confidence)
    request = replace(
        given.request,
        menu=given.menu(link, sampler.context),
        beamformer=alice.beamformer(beamformer, link, sampler),
        most_draws=most if given.num_blocks is None and draws.rows is None else 0,
    )
    # A try that asks for more draws has tested nothing, so the next keeps the whole level.
    for number in range(1, _MOST_TRIES + 1):
        request = request if number < _MOST_TRIES else replace(request, most_draws=0)
        # Not the draws of an earlier try, nor those that the seed would give as `config.seed`.
        stream = derive_seed([*["calibrate"] * number, request.seed])
        design, needed = calibrate_draws(draws.take(count, stream), request)
        independent_rows = draws.independent_rows()
        if not needed or needed > request.most_draws:
            break
        count = needed
    if needed:
        raise check.InputError(f"too few draws: {design.reason} from {name}")
    cautions = *draws.faults, *design.cautions
    return replace(design, independent_rows=independent_rows, cautions=cautions)


def needs_trial(design: object, channel: Any, is_loading: bool) -> bool:
    """Whether a link model should try the design on this channel layer before it trusts it."""
    if channel.weights:  # which may have been trained since; those of a file are loaded later
        return not is_loading
    return design not in _CALIBRATED_ON or _CALIBRATED_ON[design]() is not channel
