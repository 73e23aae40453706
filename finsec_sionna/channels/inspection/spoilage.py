"""Signs that channels have lost, on their way here, what a design depends on."""

import math
import warnings

import numpy as np

from ...common.checks import Array
from ...transmission import AnyBlocks, Blocks, SinrBlocks
from ...zones.zone import EveZone

_LEAST_ROWS, _MOST_ROWS = 16, 2048
_ROWS_TO_RELATE = 100  # with fewer, even a good estimate could look like chance
_MOST_ENTRIES = 2**19  # that are looked at, since they are copied several times
_NORMALIZED = (
    "{} were normalized one by one: each has the same power or peak. That removes the fading, and "
    "a design for them can leak several times its limit. Scale all rows by one constant; in "
    "Sionna, set normalize=False or normalize_channel=False"
)
_WITHOUT_PHASE = (
    "{} have no phase between the antennas, as if only magnitudes or real parts were kept. Beams "
    "and artificial noise work by that phase, so the figures are not those of the real channel; "
    "give its complex values"
)


def warn_if_spoiled(
    blocks: AnyBlocks[Array], zone: EveZone | None, rows: Array | None = None
) -> list[str]:
    """Warn of each fault in these `rows` or in all, and return the messages."""
    if isinstance(blocks, SinrBlocks):  # which have no phase, and may have any scale
        return []
    rows = np.arange(len(blocks.bob)) if rows is None else rows
    wanted = np.clip(_MOST_ENTRIES // (blocks.bob[0].size + blocks.eves[0].size), 128, _MOST_ROWS)
    blocks = blocks.select(rows[:: math.ceil(len(rows) / wanted)])
    faults = find_spoilage(blocks, places=zone._sample if zone else None)
    for fault in faults:
        warnings.warn(fault, stacklevel=1)
    return faults


def find_zone_spoilage(places: Array) -> list[str]:
    """A message for each fault in the channels [K, F, Me, M] of a zone, however few they are."""
    h = places[:: math.ceil(len(places) / _MOST_ROWS)].astype(complex)
    if not (peak := np.abs(h).max()):
        return []
    h, name = _live_rows(h / peak), "the channels at the places of Eve's zone"
    is_real = h.shape[-1] > 1 and not h.imag.any()
    enough_rows = np.repeat(h, 1 + _LEAST_ROWS // len(h), 0)
    faults = [_WITHOUT_PHASE] * (is_real or bool(_lacks_phase(enough_rows)))
    faults += [_NORMALIZED] * bool(_is_normalized(h, by_one_entry=True))
    return [fault.format(name) for fault in faults]


def find_spoilage(
    blocks: Blocks[Array], is_scaled_later: bool = False, places: Array | None = None
) -> list[str]:
    """A message for each fault. The channels at the `places` of a zone give Eve's power."""
    step, width = math.ceil(len(blocks.bob) / _MOST_ROWS), blocks.known.shape[1]
    blocks = blocks.map(lambda h: h[..., :width, :, :])  # on a grid, the first symbol
    bob, eves = (h[::step].astype(complex) for h in (blocks.bob, blocks.eves))
    peak = max(np.abs(bob).max(), np.abs(eves).max(initial=0))
    if len(bob) < _LEAST_ROWS or not 0 < peak < math.inf:
        return []
    named, faults = {"h_bob": bob / peak, "h_eve": eves / peak}, []
    both = np.hstack([h.reshape(len(h), -1) for h in named.values()])
    normalized = [name for name, h in named.items() if _is_normalized(h, by_one_entry=True)]
    if normalized or _is_normalized(both, by_one_entry=False):
        faults.append(_NORMALIZED.format(f"the rows of {' and '.join(normalized or named)}"))
    if real := [name for name, h in named.items() if _lacks_phase(h)]:
        faults.append(_WITHOUT_PHASE.format(f"the rows of {' and '.join(real)}"))
    for name, h in (("h_bob", blocks.bob), ("h_estimate", blocks.estimate)):
        if h is not None and _shares_an_antenna(h[::step].astype(complex), eves):
            faults.append(
                f"an antenna of h_eve has the very channel of one of {name}, as if both were read "
                "from the same entries. The design is then for an Eve who sits at Bob's antenna, "
                "and leaks to any other; give Eve a channel of her own"
            )
            break
    if blocks.eve_estimate is not None and _is_unrelated(eves, blocks.eve_estimate[::step]):
        faults.append(
            "h_eve_estimate shows no correlation with h_eve, as if their rows were in different "
            "orders, so a design gains nothing from it; give each row the estimate of its own h_eve"
        )
    if places is not None:
        named["h_eve"] = places[:: math.ceil(len(places) / _MOST_ROWS)].astype(complex) / peak
    powers = [np.mean(np.abs(h) ** 2) for h in named.values()]
    bob_db, eve_db = (10 * math.log10(x) + 20 * math.log10(peak) if x else 0.0 for x in powers)
    if not is_scaled_later and min(abs(bob_db), abs(eve_db)) > 20:
        faults.append(
            f"the mean power of h_bob is {bob_db:+.1f} dB from 1, and that of h_eve "
            f"{eve_db:+.1f} dB. It adds to snr_bob_db and snr_eve_db, which are then not the mean "
            "SNRs. Unless that is meant, scale the channels to a mean power of 1"
        )
    return faults


def _live_rows(h: Array) -> Array:
    return h[h.reshape(len(h), -1).any(axis=1)]


def _shares_an_antenna(bob: Array, eves: Array) -> bool:
    """Whether one of his fades as one of hers does, over all rows.

    Scaling each array to a mean power of 1 may leave a factor. A large one is taken to be meant.
    """
    his, hers = _changes(bob), _changes(eves)
    his_norm, her_norm = np.linalg.norm(his, axis=1)[:, None], np.linalg.norm(hers, axis=1)
    is_parallel = np.abs(his @ hers.conj().T) > (1 - 1e-7) * his_norm * her_norm
    return bool(np.any(is_parallel & (her_norm < 2 * his_norm) & (his_norm < 2 * her_norm)))


def _is_unrelated(h: Array, estimate: Array) -> bool:
    """Whether both change from row to row, and their correlation is within chance."""
    centred, guess = ((x - x.mean(axis=0)).reshape(len(x), -1) for x in (h, estimate))
    if not (np.ptp(np.abs(h), axis=0).any() and np.ptp(np.abs(estimate), axis=0).any()):
        return False
    products = np.sum(centred * guess.conj(), axis=1)
    return bool(abs(products.sum()) < 3 * np.linalg.norm(products) and len(h) >= _ROWS_TO_RELATE)


def _changes(h: Array) -> Array:
    """How all rows differ from the first, as one long vector for each receiving antenna."""
    by_antenna = np.moveaxis(h - h[:1], (0, -2), (-3, -4))  # [..., antenna, row, F, M]
    return by_antenna.reshape(-1, math.prod(by_antenna.shape[-3:]))


def _is_normalized(h: Array, by_one_entry: bool) -> bool:
    """Whether the entries fade, but not the rows' power, or their peak or first entry."""
    if len(h := _live_rows(h)) < _LEAST_ROWS:
        return False
    power = np.abs(h.reshape(len(h), -1)) ** 2
    fading = np.sqrt(power.var(axis=0).mean()) / power.mean()
    scales = [power.mean(axis=1), *[power.max(axis=1), power[:, 0]] * by_one_entry]
    least = 0.02 * fading / math.sqrt(power.shape[1])  # of what independent entries would leave
    return fading > 0.01 and any(scale.std() < least * scale.mean() for scale in scales)


def _lacks_phase(h: Array) -> bool:
    """Whether the direction changes from row to row, while neighbouring antennas stay in phase."""
    if len(h := _live_rows(h)) < _LEAST_ROWS or h.shape[-1] == 1:
        return False
    power = np.mean(np.abs(h) ** 2, axis=tuple(range(1, h.ndim)), keepdims=True)
    products = h[..., 1:] * h[..., :-1].conj() / power
    change = products.real.std(axis=0).max()
    return change > 1e-3 and np.abs(products.imag).max() < 1e-3 * change
