"""Predicting Eve's SINR from Alice's estimate of her channel."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..backend import NUMPY
from ..backend.arithmetic import max_last
from ..backend.protocol import ArrayOps, Tensor
from ..common.checks import Array, InputError
from ..common.records import stored_as
from ..link import WiretapLink
from ..theory.decoding import MAX_SINR, effective_sinr
from ..transmission import NEEDS_EVE_ESTIMATE, AnyBlocks, Covariance, Precoding, predicted_sinrs
from .option_policy import LEAST_SINR


@stored_as("EstimatePredictor")
@dataclass(frozen=True, eq=False)
class EstimatePredictor:
    """A `SplitPredictor` that takes an Eve's channel to be `weight`·estimate, plus an error.

    Attributes:
        covariance: The transmit covariance of the error, with a mean diagonal of 1.
        error_power: The mean power of the error's entries.
    """

    link: WiretapLink
    splits: Array
    weight: float
    covariance: Array
    error_power: float

    def features(self, blocks: AnyBlocks[Array], beams: Precoding) -> tuple[Array, Array]:
        """Eve's predicted SINR [row, split], as a `Predictor` gives it."""
        predicted = np.exp(self.log_predicted(beams, NUMPY)).astype(np.float32)
        return predicted, np.ones(len(blocks.bob))

    def log_predicted(self, beams: Precoding, xp: ArrayOps) -> Tensor:
        """The log of the flat SINR [..., split] with the strongest Eve's predicted capacity."""
        if (estimate := beams.eve_estimate) is None:
            raise InputError(NEEDS_EVE_ESTIMATE)
        xp.prepare(self, "_forms")
        link, (*lead, subcarriers, _, m) = self.link, xp.shape(estimate)
        estimate = xp.reshape(estimate, (*lead, subcarriers, link.num_eves, link.num_eve_ant, m))
        beams = beams.factored(xp).rearranged(lambda x: x[..., None, :, :])  # for each Eve
        signal, noise = (x * self.error_power for x in beams.shares(self._forms, xp))
        splits = xp.constant(self.splits, xp.double(signal))
        estimate = xp.cast(estimate, beams.rows) * self.weight
        sinrs = predicted_sinrs(estimate, beams, (signal, noise), splits, link.no_eve, xp)
        axis = len(lead)  # from [..., F, K, split, S] to [..., split, K, F·S]
        sinrs = xp.transpose(sinrs, (*range(axis), axis + 2, axis + 1, axis, axis + 3))
        sinrs = xp.reshape(sinrs, (*xp.shape(sinrs)[:-2], sinrs.shape[-2] * sinrs.shape[-1]))
        return xp.log(xp.clip(max_last(effective_sinr(sinrs, xp), xp), LEAST_SINR, MAX_SINR))

    @cached_property
    def _forms(self) -> Covariance:
        return Covariance(self.covariance)
