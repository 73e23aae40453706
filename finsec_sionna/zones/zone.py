"""Where an Eve who picks her place may be. Loads neither Keras nor Sionna."""

from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .. import backend
from ..common import checks as check
from ..common.checks import Array, InputError, check_samples
from ..link import WiretapLink

MOST_DIMENSIONS = 6
NO_ESTIMATE_IN_A_ZONE = (
    "an estimate of Eve (eve_csi_error or h_eve_estimate) does not work with an EveZone, since she "
    "picks her place after Alice has chosen her beams"
)
_LEAST_PLACES, MOST_PLACES = 200, 10**8  # which would take a quick function a quarter of an hour
_MOST_ANTENNAS = {"num_tx_ant": 64, "num_eve_ant": 8}  # a search's work grows with their squares
_ON_A_FACE = 0.1  # the share of each coordinate of random places: the worst are mostly on the edge
_TRIES, _PROBE_PLACES, _SAMPLE_PLACES = 200_000, 8, 512


class EveZone:
    """The places from which Eve may listen. Give it to a `WiretapChannel` as Eve's channel.

    A place is D numbers in a box: metres, an angle, or anything else that she can choose. For each
    block she takes the place where she learns most, knowing Bob's channel and Alice's choices.
    `calibrate`, `SecureLink` and `CodedLink` search for that place. A search is no proof, so the
    limit holds at the worst place that was found, and in the given model.

    Args:
        channel_at: A deterministic function from NumPy places [K, D] to her channels there,
            [K, Me, M] or [K, F, Me, M]. They are used as given, path loss included.
        low, high: The corners of the box, each with 1 to 6 numbers.
        allowed: A function from places to booleans [K], which cuts a guard zone out of the box.
        scattering: The share of each place's power that is Rayleigh fading, or that the model gets
            wrong. One draw for each block serves all places, with entries that are all independent.
        num_places: The most that one calibration, or one call of a link, may evaluate; 200 to
            1e8. A calibration that starts again with more draws may take as many again. The default
            suits a quick function: a calibration takes 1 to 3 million.

    >>> import numpy as np
    >>> def at_angle(places):  # in degrees, seen from four antennas in a line
    ...     return np.exp(1j * np.pi * np.arange(4) * np.sin(np.radians(places)))[:, None]
    >>> zone = EveZone(at_angle, [-90], [90], allowed=lambda places: abs(places[:, 0]) >= 20)
    >>> zone.low.tolist(), zone.scattering
    ([-90.0], 0.0)
    """

    _map: Array | None = None  # the channels of a zone from samples
    _fading_root: Array | None = None  # correlates Alice's antennas in the scattering

    def __init__(
        self,
        channel_at: Callable[[Array], ArrayLike],
        low: ArrayLike,
        high: ArrayLike,
        allowed: Callable[[Array], ArrayLike] | None = None,
        scattering: float = 0.0,
        num_places: int | None = None,
    ) -> None:
        for name, function in (("channel_at", channel_at), ("allowed", allowed or len)):
            if not callable(function):
                hint = "; for a map, use EveZone.from_samples" * (name == "channel_at")
                found = type(function).__name__
                raise InputError(f"{name} must be a function of places, got {found}{hint}")
        self.channel_at, self.allowed = channel_at, allowed
        self.low, self.high = _check_box(low, high)
        self.scattering = check.real("scattering", scattering, 0, 1)
        self.num_places = num_places
        if num_places is not None:
            self.num_places = check.integer("num_places", num_places, _LEAST_PLACES, MOST_PLACES)
        self._shape: tuple[int, ...] | None = None
        places = self._random_places(_PROBE_PLACES, np.random.default_rng(0))
        first, again = self._channels(places), self._channels(places)
        if np.abs(first - again).max() > 1e-3 * np.abs(first).max():
            raise InputError(
                "channel_at must be deterministic, but gave a random result for the same places; "
                "give the share of the power that fades as scattering"
            )

    @classmethod
    def from_samples(cls, h_places: ArrayLike, scattering: float = 0.0) -> Self:
        """A map that was measured or traced: `h_places` is [K, Me, M] or [K, F, Me, M].

        She may then be at those K places and nowhere between them, and a place is its index.
        `calibrate` warns if they lie too far apart to stand for an area.
        """
        h = check_samples("h_places", backend.host_copy(h_places, "h_places"))
        if h.ndim not in (3, 4):
            raise InputError(
                f"h_places must have shape [K, Me, M] or [K, F, Me, M], got {list(h.shape)}"
            )
        zone = cls(_ByIndex(h), [-0.49], [len(h) - 0.51], scattering=scattering)
        zone._map = h
        return zone

    @property
    def _sample_shape(self) -> tuple[int, ...]:
        """[F, Me, M], with F = 1 for a channel that is the same on all subcarriers."""
        return (1, *(self._shape or ()))[-3:]

    def _check_fit(self, link: WiretapLink, num_subcarriers: int) -> None:
        check_link_for_zone(link)
        subcarriers, *antennas = self._sample_shape
        has_antennas = antennas == [link.num_eve_ant, link.num_tx_ant]
        if not has_antennas or subcarriers not in (1, num_subcarriers):
            name = "the result of channel_at" if self._map is None else "h_places"
            raise InputError(
                f"{name} must have shape [K, Me, M] or [K, F, Me, M] with Me = num_eve_ant = "
                f"{link.num_eve_ant}, M = num_tx_ant = {link.num_tx_ant} and the F = "
                f"{num_subcarriers} subcarrier(s) of Bob's channel, got "
                f"{['K', *(self._shape or ())]}"
            )

    def _checked_places(self, places: ArrayLike) -> Array:
        """A user's places as [K, D], after a check of their shape and values."""
        values = check.array("places", places, -1e300, 1e300)
        values = values[:, None] if values.ndim == len(self.low) == 1 else values
        if values.ndim != 2 or values.shape[1] != len(self.low) or not len(values):
            raise InputError(
                f"places must have shape [K, D] with D = {len(self.low)}, got {list(values.shape)}"
            )
        if self._map is not None:
            is_bad = (values % 1 != 0) | (values < 0) | (values >= len(self._map))
            for index in values[is_bad][:1]:
                check.integer(
                    "each of places, as an index into the map,", index, 0, len(self._map) - 1
                )
        return values

    def _channels(self, places: Array) -> Array:
        """Eve's channels [K, F or 1, Me, M] at `places` [K, D], without scattering."""
        try:
            h = backend.host_copy(self.channel_at(places.copy()), "its result")
        except Exception as error:
            raise InputError(
                f"channel_at cannot be used: on places of shape {list(places.shape)} it raised "
                f"{error!r:.300}"
            ) from error
        self._shape = self._shape or h.shape[1:]
        if (
            h.ndim not in (3, 4)
            or h.shape != (len(places), *self._shape)
            or h.dtype.kind not in "cf"
        ):
            raise InputError(
                f"channel_at must give complex channels [K, Me, M] or [K, F, Me, M] for K = "
                f"{len(places)} places, got shape {list(h.shape)} of {h.dtype}"
            )
        is_bad = ~(np.abs(h.reshape(len(h), -1)) < 1e15).all(axis=1)
        if is_bad.any():
            raise InputError(
                f"channel_at must be finite, got NaN or infinity at the place "
                f"{places[is_bad][0].tolist()}; leave it out with allowed"
            )
        return h.reshape(len(h), *self._sample_shape).astype(np.complex64)

    def _scattered(self, h: Array, fading: Array) -> Array:
        """Channels [..., F, Me, M] with their share of `fading`, which has a power of 1."""
        return np.sqrt(1 - self.scattering) * h + self._fading_level(h) * fading

    def _fading_level(self, h: Array) -> Array:
        power = np.square(np.abs(h)).mean(axis=(-3, -2, -1), keepdims=True)
        return np.sqrt(self.scattering * power)

    def _are_allowed(self, places: Array) -> Array:
        if self.allowed is None or not len(places):
            return np.ones(len(places), bool)
        verdicts = backend.host_copy(self.allowed(places.copy()), "the result of allowed")
        if verdicts.dtype != bool or verdicts.shape not in ((len(places),), (len(places), 1)):
            raise InputError(
                f"allowed must give one boolean for each of K = {len(places)} places, got shape "
                f"{list(verdicts.shape)} of {verdicts.dtype}"
            )
        return verdicts.ravel()

    def _random_places(self, count: int, rng: np.random.Generator) -> Array:
        """`count` random allowed places, or fewer if `allowed` leaves next to nothing."""
        found, tried = np.empty((0, len(self.low))), 0
        while len(found) < count and tried < max(_TRIES, 200 * count):
            shares = rng.random((max(count, tried), len(self.low)))
            shares = np.clip((shares - _ON_A_FACE / 2) / (1 - _ON_A_FACE), 0, 1)
            places = np.clip(self.low + shares * (self.high - self.low), self.low, self.high)
            found = np.vstack([found, places[self._are_allowed(places)]])
            tried += len(places)
        if not len(found):
            raise InputError(
                f"allowed must leave some of the box from {self.low.tolist()} to "
                f"{self.high.tolist()}, but refused all of {tried} random places"
            )
        return found[:count]

    @property
    def _sample_size(self) -> int:
        return min(_SAMPLE_PLACES, self.num_places // 8) if self.num_places else _SAMPLE_PLACES

    @property
    def _places_to_search(self) -> int | None:
        """What `num_places` leaves after the trials of a new zone, and after its sample."""
        return self.num_places and self.num_places - self._sample_size - 2 * _PROBE_PLACES

    @cached_property
    def _sample(self) -> Array:
        """The channels of a few places, for whatever does not search."""
        if self._map is not None:
            return self._map.reshape(-1, *self._sample_shape)
        return self._channels(self._random_places(self._sample_size, np.random.default_rng(0)))


def check_link_for_zone(link: WiretapLink) -> None:
    if link.num_eves > 1:
        raise InputError(
            f"for an Eve who picks her place, num_eves must be 1, got {link.num_eves}; she hears "
            "as much as the strongest of many"
        )
    for name, most in _MOST_ANTENNAS.items():
        check.integer(f"for an Eve who picks her place, {name}", getattr(link, name), 1, most)


class _ByIndex:
    """`channel_at` of a map, which unlike a closure can be copied and sent to a worker."""

    def __init__(self, h: Array) -> None:
        self._h = h

    def __call__(self, places: Array) -> Array:
        return self._h[np.rint(places[:, 0]).astype(int)]


def _check_box(low: ArrayLike, high: ArrayLike) -> tuple[Array, Array]:
    low = np.atleast_1d(check.array("low", low, -1e300, 1e300))
    high = np.atleast_1d(check.array("high", high, -1e300, 1e300))
    if low.shape != high.shape or low.ndim != 1 or not 1 <= len(low) <= MOST_DIMENSIONS:
        raise InputError(
            f"low and high must each hold the same 1 to {MOST_DIMENSIONS} coordinates, got shapes "
            f"{list(low.shape)} and {list(high.shape)}"
        )
    if np.any(low >= high):
        raise InputError(
            f"the box is empty: low must lie below high in each coordinate, got {low.tolist()} and "
            f"{high.tolist()}; a fixed coordinate belongs in channel_at"
        )
    return low, high
