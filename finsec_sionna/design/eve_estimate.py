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
from ..theory.decoding import MAX_SINR
from ..transmission import (
    NEEDS_EVE_ESTIMATE,
    AnyBlocks,
    Arrival,
    Covariance,
    Precoding,
    predicted_modes,
)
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

    def log_predicted(self, beams: Precoding, xp: ArrayOps, wanted: Array | None = None) -> Tensor:
        """The log of the flat SINR [..., split] with the strongest Eve's predicted capacity.

        For a perfect estimate it is her true one.
        """
        if (estimate := beams.eve_estimate) is None:
            raise InputError(NEEDS_EVE_ESTIMATE)
        xp.prepare(self, "_forms")
        link, (*lead, subcarriers, _, m) = self.link, xp.shape(estimate)
        estimate = xp.reshape(estimate, (*lead, subcarriers, link.num_eves, link.num_eve_ant, m))
        beams = beams.factored(xp).rearranged(lambda x: x[..., None, :, :])  # for each Eve
        (signal, jamming), (e_s, e_n) = beams.arrival(estimate, xp), beams.shares(self._forms, xp)
        arrival = Arrival(
            signal * self.weight, None if jamming is None else jamming * self.weight**2
        )
        errors = e_s * self.error_power, e_n * self.error_power
        splits = self.splits if wanted is None else self.splits[wanted]
        phi = xp.constant(splits.reshape(-1, *[1] * (len(lead) + 2)), xp.real(signal))
        sinrs = predicted_modes(arrival, errors, phi, link.no_eve, xp)  # [split, ..., F, K, S]
        nats = xp.sum(xp.sum(xp.log1p(sinrs), -1), -2) / (subcarriers * beams.num_streams)
        flat = xp.clip(xp.expm1(max_last(nats, xp)), LEAST_SINR, MAX_SINR)
        return xp.transpose(xp.log(flat), (*range(1, len(lead) + 1), 0))

    @cached_property
    def _forms(self) -> Covariance:
        return Covariance(self.covariance)
