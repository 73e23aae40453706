"""`layers.leakage_map`."""

import math
from typing import Protocol, cast, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from ..backend import NUMPY
from ..backend.active import xp
from ..channels.sampler import Sampler
from ..common import checks as check
from ..common.checks import Array
from ..common.seeds import derive_seed
from ..design.base import BaseDesign
from ..link import WiretapLink
from ..transmission import Blocks, joined
from ..zones.targets import Targets, before_the_search
from ..zones.zone import NO_ESTIMATE_IN_A_ZONE
from .sampling import draws_of

_PLACES_AT_A_TIME = 256


@runtime_checkable
class Channel(Protocol):
    """A `layers.WiretapChannel`."""

    def _sampler_for(self, link: WiretapLink) -> Sampler: ...


def leakage_map(
    design: BaseDesign,
    channel: Channel,
    places: ArrayLike,
    *,
    num_blocks: int = 2000,
    seed: int = 0,
) -> Array:
    """The leakage to an Eve who stays at each of the `places`, as a mean over the sent blocks.

    An Eve who picks her place anew for each block gets more than the highest of these. For her,
    run `SecureLink` or `CodedLink` on the channel.

    Args:
        design: Any design for the channel's antennas: exact, calibrated or for real codes.
        channel: A `WiretapChannel` with an `EveZone`.
        places: [K, D], also outside the zone. For a zone from samples, they are indices [K].
        num_blocks: The draws of Bob's channel; of stored samples at most all, each once.
        seed: Fixes them. Sionna's generator is left as it was.

    Returns:
        A NumPy array [K], which is all zeros if nothing is sent.

    >>> import numpy as np
    >>> link = WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=200,
    ...                    max_leakage=0.01)
    >>> zone = EveZone(lambda metres: 10 * 1j ** np.arange(4) / metres[:, None], 1, 100)
    >>> leakage_map(optimize(link), WiretapChannel(link, None, zone), [[1], [100]]).round(1)
    array([0.3, 0. ])
    """
    if not isinstance(design, BaseDesign):
        raise check.InputError(f"design must come from optimize or calibrate, got {design!r:.80}")
    if design.eve_estimate_error is not None:
        raise check.InputError(NO_ESTIMATE_IN_A_ZONE)
    link = design.link
    sampler = channel._sampler_for(link) if isinstance(channel, Channel) else None
    if sampler is None or (zone := sampler.zone) is None:
        raise check.InputError(
            f"channel must be a WiretapChannel with an EveZone, got {channel!r:.80} without"
        )
    h = zone._channels(zone._checked_places(places))
    stream = derive_seed(["map", check.integer("seed", seed, 0, 2**63 - 1)])
    draws = draws_of(sampler, link, check.integer("num_blocks", num_blocks, 1), stream)
    with xp.outside_graph(), draws.batches() as batches:
        blocks = joined([before_the_search(cast(Blocks[Array], batch)) for batch in batches])
    beams = design._policy_for(link).beamformer(blocks.bob, NUMPY)
    allocation, codes = design._choose(beams, NUMPY)
    on, _, phi, _, redundancy = map(np.asarray, allocation)
    if not on.any():
        return np.zeros(len(h))
    kinds, fading = np.asarray(codes, int), cast(Array, blocks.scattering)
    targets = Targets(link, zone, beams, fading, phi, kinds, design._modulations, sampler.grid)
    parts = np.array_split(h, math.ceil(len(h) / _PLACES_AT_A_TIME))
    sent = targets.select(on)
    return np.concatenate([sent.leakages(x[None], redundancy[on]).mean(axis=0) for x in parts])
