"""What the layers that run a design share."""

import warnings
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, Self

from ..backend.active import xp
from ..backend.inputs import Inputs, check_batch_size
from ..backend.protocol import Size, Tensor, TensorLike
from ..beamforming.certified import CertifiedBeamformer
from ..calibration.calibrate import CALIBRATED_ON
from ..calibration.design import CalibratedDesign
from ..calibration.recheck import try_channel
from ..coding.design import CodedDesign
from ..common import checks as check
from ..design.allocation import Policy
from ..design.optimize import Design
from ..design.rayleigh import RayleighPolicy
from ..link import SCHEMES, WiretapLink, check_link
from ..theory.reception import Blocks, check_spread
from .base import Block
from .channel import WiretapChannel

AnyDesign = Design | CalibratedDesign | CodedDesign


class Designed(Block):
    """A layer with a link, a scheme and perhaps a given design."""

    def __init__(
        self, link: WiretapLink, scheme: str, design: AnyDesign | None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self._link, self._scheme = check_link(link), check.choice("scheme", scheme, SCHEMES)
        self._design = design
        if design is None:
            self._policy: Policy = RayleighPolicy(link, self._scheme)
            return
        if not isinstance(design, AnyDesign):
            raise check.InputError(f"design must be a result of calibrate, got {design!r:.80}")
        for name, value in asdict(design.link).items():
            if value != getattr(link, name):
                raise check.InputError(
                    f"design was made for another link, with {name} = {value!r} in place of "
                    f"{getattr(link, name)!r}; calibrate this one"
                )
        # "adaptive" is the default, which a design overrides.
        if self._scheme not in ("adaptive", design.scheme):
            raise check.InputError(
                f"scheme must be the design's, {design.scheme!r}, got {scheme!r}"
            )
        self._scheme, self._policy = design.scheme, design._policy
        self._check_beamformer()

    @property
    def design(self) -> AnyDesign | None:
        """The design that was given, also after loading from a file."""
        return self._design

    def _check_beamformer(self) -> None:
        """Compiled code cannot, so a call does this wherever it runs in Python."""
        if isinstance(self._policy.beamformer, CertifiedBeamformer) and not xp.is_tracing():
            self._policy.beamformer.check_unchanged()

    def _arguments(self) -> dict[str, object]:
        return {"link": self._link, "scheme": self._scheme, "design": self._design}


class LinkModel(Designed):
    """A `Designed` layer that draws its own blocks from a channel."""

    def __init__(
        self,
        link: WiretapLink,
        scheme: str,
        channel: WiretapChannel | None,
        design: AnyDesign | None = None,
        _is_loading: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(link, scheme, design, **kwargs)
        if channel is None:
            if isinstance(design, CalibratedDesign):
                raise check.InputError(
                    "with a calibrated design, channel must be given: the one that it was "
                    "calibrated on, since its certificate holds for no other"
                )
            channel = WiretapChannel(link, precision=self.precision, device=self.device)
        if not isinstance(channel, WiretapChannel):
            raise check.InputError(f"channel must be a WiretapChannel, got {channel!r}")
        self._channel, self._sampler = channel, channel._sampler_for(link)
        subcarriers = self._sampler.source.num_subcarriers or 1
        check_spread(link.blocklength, subcarriers)
        if isinstance(design, CalibratedDesign):
            design._policy.check_subcarriers(subcarriers)
            is_its_own = design in CALIBRATED_ON and CALIBRATED_ON[design]() is channel
            # Weights may have been trained since, and those of a file are loaded later.
            if not (_is_loading if channel.weights else is_its_own):
                try_channel(self._sampler, link, design)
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

    def _draw(self, batch_size: Size) -> Blocks[Tensor]:
        """Blocks in this layer's precision."""
        blocks = self._sampler(check_batch_size(batch_size))
        return Blocks(*map(self._context.complex, blocks.tensors))

    def _place(self, precision: str, device: object) -> None:
        super()._place(precision, device)
        self._sampler = self._channel._sampler_for(self._link)

    def _arguments(self) -> dict[str, object]:
        return {**super()._arguments(), "channel": self._channel}


def optional_noise(
    inputs: Inputs, like: Tensor, no_bob: TensorLike | None, no_eve: TensorLike | None
) -> tuple[Tensor | None, Tensor | None]:
    """The noise variances, checked against channels `like` [..., F, Nb, M]. `None` stays `None`."""
    inputs.batch = xp.shape(like)[:-3]
    return (
        None if no_bob is None else inputs.per_block("no_bob", no_bob),
        None if no_eve is None else inputs.per_block("no_eve", no_eve),
    )
