"""The result of a calibration on a user's SINRs."""

import math
import warnings
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from ...backend import NUMPY
from ...channels.sinrs import check_values, expectations
from ...common import checks as check
from ...common.checks import Array
from ...common.records import stored_as
from ...design.allocation import Allocation
from ...design.calibrated_policy import CalibratedPolicy
from ...transmission import WithoutBeams
from .design import CalibratedCodedDesign, CalibratedDesign


@stored_as("SinrDesign")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SinrDesign(CalibratedDesign):
    """The `CalibratedDesign` for a channel from SINRs. It has no beams, and its φ is always 1."""

    @property
    def beamformer(self) -> Any:
        """An error: the beams are part of the system that gave the SINRs."""
        raise check.InputError(
            "a design from SINRs has no beams, and so is not for a precoder or a receiver; read "
            "its rates with design.allocate(expected_bob, expected_eve)"
        )

    def allocate(
        self, expected_bob: ArrayLike, expected_eve: ArrayLike | None = None
    ) -> Allocation:
        """What Alice does if she expects these SINRs, which broadcast and are as in `Sinrs`.

        `expected_eve` is needed, and used, only if the calibration had it. Alice is silent if it
        lies above all that were fitted.
        """
        return self._chosen(expected_bob, expected_eve)[0]

    def _chosen(
        self, expected_bob: ArrayLike, expected_eve: ArrayLike | None
    ) -> tuple[Allocation, Array]:
        """The allocation, and the index of each block's code."""
        bob, eve = check_values("expected_bob", expected_bob), np.ones(())
        if expected_eve is not None:
            eve = check_values("expected_eve", expected_eve)
            self._warn_if_eve_is_ignored()
        elif self._knows_eve:
            raise check.InputError("expected_eve must be given, since the calibration had it")
        bob, eve = check.broadcast(expected_bob=bob, expected_eve=eve)
        expected = expectations(bob, eve if self._knows_eve else np.ones(()))[..., None, :]
        estimate = np.repeat(expected, self._num_subcarriers, -2)
        allocation, code = self._policy.choose(self._beamformer(estimate, NUMPY), NUMPY)
        return Allocation(*map(np.asarray, allocation)), np.asarray(code)

    def _warn_if_eve_is_ignored(self) -> None:
        policy = cast(CalibratedPolicy, self._policy)
        # Up to format 4, a policy with a single risk did not keep the value that it was fitted for.
        if not self._knows_eve or (policy.log_eve.size == 1 and policy.max_predicted == math.inf):
            warnings.warn(
                "this design ignores expected_eve, so a stronger Eve than in its calibration may "
                "learn far more; calibrate anew, on Sinrs with expected_eve",
                stacklevel=4,
            )

    @property
    def _knows_eve(self) -> bool:
        return cast(WithoutBeams, self._beamformer).knows_eve

    def _system_in_words(self) -> str:
        return "from SINRs"

    def _knowledge(self) -> list[str]:
        known = "expected_eve" if self._knows_eve else "nothing of Eve's SINR but its distribution"
        return [
            f"Alice is taken to know {known}.",
            "Eve's SINR is taken to count only Gaussian noise that she does not know, and no "
            "codeword.",
        ]


@stored_as("CodedSinrDesign")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CodedSinrDesign(SinrDesign, CalibratedCodedDesign):
    """The `SinrDesign` for real codes."""

    def with_code(
        self, expected_bob: ArrayLike, expected_eve: ArrayLike | None = None
    ) -> tuple[Allocation, Array]:
        """The result of `allocate`, and each block's index into `codes`, for `PacketEncoder`."""
        allocation, code = self._chosen(expected_bob, expected_eve)
        return allocation, np.where(allocation.transmit, code, 0).astype(np.int32)
