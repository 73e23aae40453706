"""`layers.calibrate`: draws from a channel, and perhaps real codes, meet `design.calibration`."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Protocol, runtime_checkable

from ..backend.active import xp
from ..calibration.design import CalibratedCodedDesign
from ..channels.sampler import Sampler, on_host, with_estimate
from ..channels.samples import distinct_rows, select
from ..coding.code_set import CodeSet
from ..coding.measured_code import MeasuredCode
from ..coding.menu import measurement_trials, refuse_iterations
from ..coding.pairs import Pair
from ..common import checks as check
from ..common.checks import Array
from ..common.progress import progress_bar
from ..common.seeds import derive_seed
from ..link import SCHEMES, WiretapLink, check_link
from ..theory.reception import Blocks, check_subcarriers
from . import budget
from .design import CalibratedDesign
from .run import calibrate_on

_ENTRIES_AT_A_TIME = 2**21
_ROWS_AT_A_TIME = 10_000


@runtime_checkable
class Channel(Protocol):
    """A `layers.WiretapChannel`."""

    def _sampler_for(self, link: WiretapLink) -> Sampler: ...


def calibrate(
    link: WiretapLink,
    channel: Channel,
    scheme: str = "adaptive",
    *,
    codes: str | Sequence[Pair] | None = None,
    num_blocks: int | None = None,
    confidence: float = 0.99,
    seed: int = 0,
    progress: bool = True,
    num_trials: int | None = None,
    num_iter: int | None = None,
) -> CalibratedDesign:
    """Design `link` for any channel that can be sampled, and certify the design on fresh draws.

    With probability `confidence`, the mean leakage and Bob's mean error over transmitted blocks are
    within `link.max_leakage` and `link.max_error`. That is an average, where `optimize` promises
    every block. It holds on `channel`, whose draws have to be independent of each other.

    Args:
        scheme: "adaptive" or "nonadaptive".
        codes: `None` for the normal approximation, or the `codes` of a `CodedLink`.
        num_blocks: The draws to use. By default enough for the limits, or every distinct row of
            `WiretapChannel.from_samples`. Too few is an error that says how many are needed.
        confidence: 0.5 to 1 − 1e-9.
        seed: Fixes the draws. Sionna's generator is left as it was.
        progress: Whether to show a progress bar.
        num_trials, num_iter: As for `CodedLink`.

    >>> import finsec_sionna as fs
    >>> from finsec_sionna import layers
    >>> link = fs.WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=256,
    ...                       max_leakage=0.01)
    >>> channel = layers.WiretapChannel(link, csi_error=0.05)
    >>> design = layers.calibrate(link, channel, num_blocks=40_000, progress=False)
    >>> round(design.throughput), design.leakage < design.leakage_high <= 0.01
    (2, True)
    """
    link, scheme = check_link(link), check.choice("scheme", scheme, SCHEMES)
    confidence = check.real("confidence", confidence, 0.5, 1 - 1e-9)
    seed = check.integer("seed", seed, 0, 2**63 - 1)
    if not isinstance(channel, Channel):
        raise check.InputError(
            f"channel must be a WiretapChannel, got {channel!r:.80}; pass a Sionna channel to one "
            "as bob_channel and eve_channel, or as source"
        )
    sampler = channel._sampler_for(link)
    context = sampler.context
    subcarriers, coded = sampler.source.num_subcarriers or 1, codes is not None
    check_subcarriers(link, subcarriers)
    budget.check_model(link)

    rows = distinct_rows(sampler.samples.rows, seed) if sampler.samples else None
    most = budget.most_blocks(link, subcarriers, coded)
    if num_blocks is not None:
        name, count = "num_blocks", check.integer("num_blocks", num_blocks, 1)
        if rows is not None and count > len(rows):
            raise check.InputError(
                f"num_blocks must be at most {len(rows)}, the distinct rows of the samples, "
                f"got {count}"
            )
    elif rows is not None:
        name, count = "the distinct rows of the samples", min(len(rows), most)
    else:
        name, count = (
            "the default",
            min(budget.usual_blocks(link, confidence, sampler.source.is_slow), most),
        )
    budget.check_blocks(name, count, link, confidence, subcarriers, coded)

    if sampler.source.is_data_set:
        warnings.warn(
            f"calibrate reads the next {count} rows of a CIRDataset, nearly in their order, so the "
            "certificate holds only if those are a random sample of it; "
            "WiretapChannel.from_samples uses all rows, and each once",
            stacklevel=2,
        )

    with xp.outside_graph():
        offer = CodeSet.from_arguments(codes, num_iter, link, context) if coded else None
        if offer:
            measurement_trials(link, num_trials)  # which refuses before any draw is made
        else:
            refuse_iterations(num_iter, "the ideal code")
            if num_trials is not None:
                raise check.InputError(f"num_trials is for real codes, got {num_trials!r} without")

        def attempt(count: int) -> tuple[CalibratedDesign, int | None]:
            with context.seeded(derive_seed(["calibrate", seed])):  # not the draws of `config.seed`
                batches = _batches(link, sampler, count, rows)
                return calibrate_batches(
                    link,
                    scheme,
                    batches,
                    num_blocks=count,
                    num_subcarriers=subcarriers,
                    confidence=confidence,
                    seed=seed,
                    progress=progress,
                    codes=offer,
                    num_trials=num_trials,
                )

        design, needed = attempt(count)
        if needed and num_blocks is None and rows is None and needed <= most:
            design, needed = attempt(needed)
    if needed:
        raise check.InputError(f"too few draws: {design.reason} from {name}")
    return design


def calibrate_batches(
    link: WiretapLink,
    scheme: str,
    batches: Iterable[Blocks[Array]],
    *,
    num_blocks: int,
    num_subcarriers: int,
    confidence: float,
    seed: int,
    progress: bool,
    codes: CodeSet | None,
    num_trials: int | None = None,
) -> tuple[CalibratedDesign, int | None]:
    """`calibrate_on`, with a progress bar and the measurement of `codes`."""
    measured: list[MeasuredCode] = []

    def pick(value: Callable[[Sequence[MeasuredCode]], Array]) -> list[MeasuredCode]:
        measured.extend(codes.measure(value, num_trials, progress) if codes else ())
        return measured

    def counted(advance: Callable[[int], None]) -> Iterator[Blocks[Array]]:
        for batch in batches:
            yield batch
            advance(len(batch.bob))

    fitting = num_blocks // 4  # about its share of the time
    with progress_bar("Calibrating", num_blocks + fitting, progress) as advance:
        design, needed = calibrate_on(
            link,
            scheme,
            counted(advance),
            num_blocks=num_blocks,
            num_subcarriers=num_subcarriers,
            confidence=confidence,
            seed=seed,
            pick_codes=pick if codes else None,
        )
        advance(fitting)
    if codes:
        design = CalibratedCodedDesign(
            **vars(design),
            codes=tuple(measured),
            semantic_security=codes.is_semantically_secure(),
            _origin=codes.origin,
        )
    return design, needed


def _batches(
    link: WiretapLink, sampler: Sampler, count: int, rows: Array | None
) -> Iterator[Blocks[Array]]:
    """Fresh draws, or each of these `rows` of the sampler's samples once."""
    entries = (1 + link.num_eves * link.num_eve_ant) * link.num_tx_ant
    size = _ENTRIES_AT_A_TIME // (entries * (sampler.source.num_subcarriers or 1))
    size = max(min(size, _ROWS_AT_A_TIME // (10 if sampler.source.is_slow else 1)), 1)
    size = -(-size // sampler.source.batch) * sampler.source.batch
    for start in range(0, count, size):
        end = min(start + size, count)
        if rows is None or sampler.samples is None:
            yield on_host(sampler(end - start))
        else:
            stored = select(sampler.samples.rows, rows[start:end]).tensors
            blocks = Blocks(*map(sampler.context.complex, stored))
            yield on_host(with_estimate(blocks, sampler.csi_error, sampler.context))
