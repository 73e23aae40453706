"""What every kind of design has: a policy, a summary, a file, and no NaN."""

import decimal
import importlib
import json
import math
import os
import warnings
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ..backend.protocol import ArrayOps, Tensor
from ..common.checks import InputError
from ..common.files import write_atomically
from ..common.records import from_data, is_intact, parse_json, sealed, to_data
from ..link import WiretapLink, check_same_link
from ..theory.intervals import Estimate
from ..theory.modulation import Modulation
from ..transmission import LINKS_NOISE, NEEDS_EVE_ESTIMATE, Beamformer, Precoding
from .allocation import Allocation, Policy

FORMAT_VERSION = 5  # of a design's file, which formats 1 and 2 did not have


class BaseDesign:
    """A subclass is a dataclass that leaves `repr` alone.

    The methods with an underscore are for the rest of this package, and not for users.
    """

    _IS_CALIBRATED: ClassVar[bool] = False
    _IS_CODED: ClassVar[bool] = False

    link: WiretapLink
    scheme: str
    throughput: float
    transmit_probability: float
    reason: str | None
    _policy: Policy
    _estimator = "perfect"  # the name of Bob's
    _is_for_a_grid = False
    eve_estimate_error: float | None = None
    leakage: Any  # this and the next three are a field or a property, and `None` if nothing is sent
    secrecy_bound: Any
    leaked_bits_bound: Any
    _secret_bits: Any  # the mean of a packet that is sent
    loss: Any  # a property
    loss_interval: Any = None  # a field or a property, where the loss is an estimate

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            refuse_nan(name, value)

    def __repr__(self) -> str:
        link = self.link
        name, system = type(self).__name__, self._system_in_words()
        title = f"{name}, {self.scheme}: {system}, blocklength {link.blocklength}"
        title += f", {link.num_secret_bits} secret bits" if link.num_secret_bits else ""
        if self.reason:
            return "\n  ".join([title, f"Nothing is sent, because {self.reason}.", *self._limits()])
        lines = [title, *self._figures(), *self._bits_in_words(), *self._delivery()]
        lines += [*self._knowledge(), *self._limits()]
        if caution := bound_caution(self.secrecy_bound, self.leakage, link.max_leakage):
            lines.append(f"Note that {caution}.")
        return "\n  ".join(lines)

    @property
    def beamformer(self) -> Any:
        """The layer that gives the beams which the rates were made for. Reading it loads Keras."""
        self._check_single_user()
        # By name, since layers rest on designs, and a design by itself needs no Keras.
        module = importlib.import_module("finsec_sionna.layers.symbol_layer")
        return module.layer_of(self._beamformer_for_symbols, self.link)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the design to a JSON file, for `load_design`. A file at `path` is replaced."""
        data = sealed({"format_version": FORMAT_VERSION, "design": to_data(self)})
        write_atomically(Path(path).expanduser(), json.dumps(data).encode())

    @property
    def _beamformer(self) -> Beamformer:
        return self._policy.beamformer

    @property
    def _beamformer_for_symbols(self) -> Beamformer:
        """Mixing the streams changes a linear receiver's figures, but not the ideal code's."""
        return self._beamformer if self._IS_CODED else self._beamformer.smoothed

    def _policy_for(self, link: WiretapLink, scheme: str = "adaptive") -> Policy:
        """The policy, if it was made for this link. The design overrides the default scheme."""
        self._check_single_user()
        check_same_link(self.link, link)
        if scheme not in ("adaptive", self.scheme):
            raise InputError(f"scheme must be the design's, {self.scheme!r}, got {scheme!r}")
        self._beamformer.check_unchanged()
        return self._policy

    def _check_single_user(self) -> None:
        """Raise if this is the design of a downlink, which has layers of its own."""

    def _choose(self, beams: Precoding, xp: ArrayOps) -> tuple[Allocation, Tensor]:
        """The allocation, and the index of each block's code."""
        allocation = self._policy.allocate(beams, LINKS_NOISE, xp)
        return allocation, 0 * allocation.power_fraction

    @property
    def _modulations(self) -> list[Modulation]:
        """The modulation of each code."""
        return [None]

    @property
    def _num_subcarriers(self) -> int:
        return 1

    def _check_subcarriers(self, count: int) -> None:
        """Raise if the design cannot run on that many."""

    def _prediction(self) -> dict[str, Any]:
        """What a result folder keeps of the figures that only this kind of design has."""
        raise NotImplementedError

    def _max_rate(self) -> float:
        """A secrecy rate that practically no block exceeds, if anything is sent."""
        raise NotImplementedError

    @property
    def _knows_eve(self) -> bool:
        """Whether it was calibrated on SINRs with `expected_eve`."""
        return False

    def _system_in_words(self) -> str:
        link = self.link
        bob = f"Bob with {link.num_bob_ant}" if link.num_bob_ant > 1 else "Bob"
        streams = f", {link.num_streams} streams" if link.num_streams > 1 else ""
        return (
            f"{link.num_tx_ant} antennas{streams}, {bob} at {link.snr_bob_db:g} dB, "
            f"Eve at {link.snr_eve_db:g} dB"
        )

    def _figures(self) -> list[str]:
        """The lines of the summary, if anything is sent."""
        raise NotImplementedError

    def _bits_in_words(self) -> list[str]:
        if (bits := self.leaked_bits_bound) is None:
            return []
        rounded_up = float(decimal.Context(2, decimal.ROUND_CEILING).create_decimal(repr(bits)))
        most = min(rounded_up, math.ceil(self._secret_bits))
        return [
            f"Eve learns at most {most:g} of {self._secret_bits:.0f} secret bits a packet, on "
            "average, by a proven bound."
        ]

    def _delivery(self) -> list[str]:
        """How many packets are sent, and how many lost."""
        interval = self.loss_interval
        loss = Estimate(self.loss, *interval) if interval else f"{self.loss:.4g}"
        return [
            f"Alice sends in {100 * self.transmit_probability:.4g}% of the blocks.",
            f"The loss is {loss}, in packets held back or not decoded.",
        ]

    def _knowledge(self) -> list[str]:
        """What Bob is taken to know."""
        if self._estimator == "perfect":
            return ["Bob is taken to know his channel exactly."]
        kind = {"ls": "the LS", "smoothed": "the smoothed"}.get(self._estimator, self._estimator)
        return [f"Bob estimates his channel from pilots, with {kind} estimator."]

    def _limits(self) -> list[str]:
        """Lines that qualify the summary in any case."""
        return []


def load_design(path: str | os.PathLike[str]) -> Any:
    """The design that `design.save(path)` wrote, of whichever kind. It needs no Sionna.

    Args:
        path: The JSON file.

    >>> import finsec_sionna as fs
    >>> link = fs.WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=200,
    ...                       max_leakage=0.01)
    >>> fs.optimize(link).save("design.json")
    >>> fs.load_design("design.json").link == link
    True
    """
    try:
        data = parse_json(Path(path).expanduser().read_bytes())
        version, stored = data["format_version"], data["design"]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged, or no file of design.save ({error!r:.200})") from None
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"format_version of {path} must be at most {FORMAT_VERSION}, got {version!r}; a newer "
            "file needs a newer finsec-sionna"
        )
    if not is_intact(data):
        raise InputError(
            f"{path} is damaged or was edited: it does not match its checksum; copy it again, or "
            "make the design anew"
        )
    if not isinstance(design := from_data(stored), BaseDesign):
        raise InputError(f"{path} must hold a design, got {design!r:.80}")
    return design


def uses_eve_estimate(design: BaseDesign | None, given: object) -> bool:
    """Whether the rates go by the `given` estimate of Eve. Warns if it is of no use to them."""
    is_needed = design is not None and design.eve_estimate_error is not None
    if is_needed and given is None:
        raise InputError(NEEDS_EVE_ESTIMATE)
    if not is_needed and given is not None:
        warnings.warn(
            "h_eve_estimate is ignored, since the design was not made for one; calibrate on a "
            "WiretapChannel that has it, as with eve_csi_error",
            stacklevel=3,
        )
    return is_needed


def bound_caution(bound: float | None, leakage: float | None, limit: float) -> str | None:
    """A clause that gives both, if the bound lies far above the leakage and above its limit."""
    if bound is None or leakage is None or bound <= max(2 * leakage, limit * (1 + 1e-3)):
        return None
    return (
        f"the proven secrecy bound is {bound:.3g}, far above the leakage of {leakage:.3g}; "
        'leakage_model = "proven" holds it to the limit'
    )


def refuse_nan(name: str, value: object) -> None:
    """Raise if a number, an array or a record of a design holds a NaN."""
    if is_dataclass(value):
        value = tuple(getattr(value, field.name) for field in fields(value))
    if isinstance(value, tuple):
        for part in value:
            refuse_nan(name, part)
    elif isinstance(value, float | np.ndarray) and np.isnan(value).any():
        raise ValueError(
            f"a design must hold no NaN, but its {name.strip('_')} does; please report this, with "
            "the link and the versions of NumPy and SciPy"
        )
