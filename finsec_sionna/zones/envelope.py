"""The envelope of a zone: one listener who could imitate an Eve at any of its places.

Let S be the mean of hᴴh over some of the zone's channels h, and ρ the largest ‖h·S^(−½)‖² in the
whole zone. Every channel is then U·L, with L = (ρS)^½ and a matrix U that amplifies nothing. So a
listener with M antennas and the channel L can apply U, add noise, and get just what Eve gets. What
is hidden from that listener is hidden at every place, and only ρ has to be searched for.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..common.checks import Array
from .search import Places
from .targets import Targets
from .zone import EveZone

_CLIMBERS = 64
_FLOOR = 1e-6  # of the mean eigenvalue of S, which is singular with fewer rays than antennas
# A search may miss this share of ρ. With M antennas, a place that it missed also has to lie along
# the beam to matter, so the allowance falls with M².
_MISSED_SHARE = 0.1
_MISSED_PER_DECADE = 0.05  # more, for each factor of ten by which `num_places` cuts that search
_ENTRIES_AT_A_TIME = 2**20


@dataclass(frozen=True)
class Ellipsoid:
    """The channels h with ‖h·S^(−½)‖² ≤ ρ on each subcarrier. As a `Goal`, it seeks a larger ρ.

    Attributes:
        whitening: S^(−½), [F, M, M].
        reach: ρ.
    """

    zone: EveZone
    channel_shape: tuple[int, ...]
    whitening: Array
    reach: float = 0.0

    @classmethod
    def around(cls, zone: EveZone, places: Places) -> Self:
        """The ellipsoid with the shape of these places that just holds them."""
        h = places.h
        rows = h.swapaxes(0, 1).reshape(h.shape[1], -1, h.shape[-1]).astype(complex)
        values, vectors = np.linalg.eigh(rows.conj().swapaxes(1, 2) @ rows / len(h))
        values = np.maximum(values, _FLOOR * values.mean() + 1e-60)
        whitening = (vectors / np.sqrt(values)[:, None]) @ vectors.conj().swapaxes(-1, -2)
        return cls(zone, h.shape[1:], whitening).holding(places)

    def holding(self, places: Places) -> Self:
        return replace(self, reach=max(self.reach, float(self.threats(places.h).max())))

    def widened(self, decades: float) -> Self:
        """The ellipsoid with an allowance for a search that had so many decades too few places."""
        return replace(self, reach=self.reach * (1 + _MISSED_PER_DECADE * decades))

    @property
    def listener(self) -> Array:
        """L, [F, M, M]."""
        reach = self.reach * (1 + _MISSED_SHARE / self.channel_shape[-1] ** 2)
        return np.linalg.inv(self.whitening) * np.sqrt(reach)

    def __len__(self) -> int:
        return _CLIMBERS

    def select(self, rows: Array) -> Self:
        return self

    def threats(self, h: Array) -> Array:
        white = h @ self.whitening
        return np.linalg.eigvalsh(white @ white.conj().swapaxes(-1, -2)).max(axis=(1, 2))

    def worst_of(self, h: Array) -> Array:
        """Each climber gets another of the farthest places."""
        return np.resize(np.argsort(-self.threats(h))[:_CLIMBERS], _CLIMBERS)


def envelope_sinrs(targets: Targets, listener: Array) -> Array:
    """The SINRs [B, SINR] of the envelope's listener, whose channel is `listener` [F, M, M].

    With scattering she also gets antennas that hear each block's own fading, at the highest level
    that any place has. The two sets are amplified so that a weighted sum can imitate each place.
    """
    share, (subcarriers, antennas, m) = targets.zone.scattering, targets.channel_shape
    size, parts = max(_ENTRIES_AT_A_TIME // (subcarriers * (m + antennas) ** 2), 1), []
    strongest = np.linalg.norm(listener, 2, axis=(1, 2))
    level = np.sqrt(share * np.mean(strongest**2) / m)
    fixed = np.sqrt((1 - share) * np.mean(np.abs(listener) ** 2) * m)
    for start in range(0, len(targets), size):
        mine = targets.select(slice(start, start + size))
        h = np.broadcast_to(listener, (len(mine), *listener.shape))
        if share:
            direct = h * np.sqrt((1 - share) * (1 + level / max(fixed, 1e-30)))
            h = np.concatenate([direct, mine.fading * np.sqrt(level * (level + fixed))], -2)
        parts.append(mine.sinrs_through(h[:, None])[:, 0])
    return np.concatenate(parts)
