"""What the layers that run a design share."""

import warnings
from collections.abc import Mapping
from typing import Any, Self, cast

from ..backend.inputs import Inputs, check_batch_size
from ..backend.protocol import Size, Tensor, TensorLike
from ..calibration.calibrate import needs_trial
from ..calibration.recheck import try_channel
from ..calibration.result.design import CalibratedDesign
from ..common import checks as check
from ..design.allocation import Policy
from ..design.base import BaseDesign
from ..design.rayleigh import RayleighPolicy
from ..link import SCHEMES, WiretapLink, check_link
from ..transmission import NEEDS_EVE_ESTIMATE, AnyBlocks, Noise
from .base import BaseLayer
from .channel import WiretapChannel


class Designed(BaseLayer):
    """A layer with a link, a scheme and perhaps a given design."""

    _TAKES_SINRS = False

    def __init__(
        self, link: WiretapLink, scheme: str, design: BaseDesign | None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self._link = check_link(link, self._TAKES_SINRS)
        self._scheme = check.choice("scheme", scheme, SCHEMES)
        self._design = design
        if design is None:
            self._policy: Policy = RayleighPolicy(link, self._scheme)
            return
        if not isinstance(design, BaseDesign):
            raise check.InputError(f"design must be a result of calibrate, got {design!r:.80}")
        self._scheme, self._policy = design.scheme, design._policy_for(link, self._scheme)

    @property
    def design(self) -> BaseDesign | None:
        """The design that was given, also after loading from a file."""
        return self._design

    def _arguments(self) -> dict[str, object]:
        return {"link": self._link, "scheme": self._scheme, "design": self._design}


class LinkModel(Designed):
    """A `Designed` layer that draws its own blocks from a channel."""

    _TAKES_SINRS = True

    def __init__(
        self,
        link: WiretapLink,
        scheme: str,
        channel: WiretapChannel | None,
        design: BaseDesign | None = None,
        _is_loading: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(link, scheme, design, **kwargs)
        if channel is None:
            if design and design._IS_CALIBRATED:
                raise check.InputError(
                    "with a calibrated design, channel must be given: the one that it was "
                    "calibrated on, since its certificate holds for no other"
                )
            channel = WiretapChannel(link, precision=self.precision, device=self.device)
        if not isinstance(channel, WiretapChannel):
            raise check.InputError(f"channel must be a WiretapChannel, got {channel!r}")
        self._channel, self._sampler = channel, channel._sampler_for(link)
        self._sampler.check_blocklength(link)
        if design and design._IS_CALIBRATED:
            design._check_subcarriers(self._sampler.num_subcarriers)
            if design._knows_eve and not self._sampler.source.knows_eve:
                raise check.InputError(
                    "the channel's SINRs must have expected_eve, since the calibration had it"
                )
            if design.eve_estimate_error is not None and not self._sampler.has_eve_estimate:
                raise check.InputError(NEEDS_EVE_ESTIMATE)
            # On a zone, each call is the trial.
            if needs_trial(design, channel, _is_loading) and not self._sampler.zone:
                try_channel(self._sampler, link, cast(CalibratedDesign, design))
        elif not self._sampler.is_rayleigh:
            warnings.warn(
                f"{type(self).__name__} is designed for independent Rayleigh fading that Alice "
                "knows exactly. On this channel the leakage limit δ (max_leakage) and max_error "
                "are not kept; pass design=layers.calibrate(link, channel)",
                stacklevel=3,
            )
            try_channel(self._sampler, link, None)

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        return super().from_config({**config, "_is_loading": True})

    def _draw(self, batch_size: Size) -> AnyBlocks[Tensor]:
        """Blocks in this layer's precision."""
        return self._sampler(check_batch_size(batch_size)).placed(self._context)

    def _place(self, precision: str, device: object) -> None:
        super()._place(precision, device)
        self._sampler = self._channel._sampler_for(self._link)

    def _arguments(self) -> dict[str, object]:
        return {**super()._arguments(), "channel": self._channel}


def optional_noise(
    inputs: Inputs, batch: list[Size], no_bob: TensorLike | None, no_eve: TensorLike | None
) -> Noise:
    """The noise variances, checked against the `batch` axes. `None` stays `None`."""
    inputs.batch = batch
    return Noise(
        None if no_bob is None else inputs.per_block("no_bob", no_bob),
        None if no_eve is None else inputs.per_block("no_eve", no_eve),
    )
