"""A whole link with a real wiretap code, channel code and constellation."""

from collections.abc import Mapping
from typing import Any, Self, cast

import numpy as np
from sionna.phy.mapping import Constellation

from ..backend.active import xp
from ..backend.protocol import Size
from ..calibration.result.design import CalibratedCodedDesign
from ..coding.chain import CodedChain, CodedOutcome
from ..coding.code_set import Codes, CodeSet
from ..coding.constellation import read_points
from ..coding.design import CodedDesign, check_coded, optimize_coded
from ..coding.measured_code import MeasuredCode
from ..coding.menu import check_family
from ..common.checks import InputError, flag, integer
from ..common.records import from_data, to_data
from ..design.base import BaseDesign
from ..link import WiretapLink, link_from_data
from .base import saveable
from .channel import WiretapChannel
from .link_model import LinkModel


@saveable
class CodedLink(LinkModel):
    """Sends secret bits through a wiretap code, a channel code, QAM, the precoder and the channel.

    Bob and Eve run the same receiver; Eve knows the code, the seed and the precoder. The design
    rests on each code's block error rate, which the constructor measures unless it is cached. On
    subcarriers and streams one codeword is interleaved over all of them. On a resource grid it is
    mapped as Sionna maps it, and Bob estimates his channel from the pilots. An Eve in a zone
    searches anew in each call.

    Args:
        link: The link to design for.
        scheme: "adaptive" or "nonadaptive"; a `design` has its own.
        codes: "ldpc" (the default), "polar", or a list of (encoder, decoder) pairs. An encoder
            has attributes `k` and `n`, and its n bits fill the block with QPSK to 256-QAM, or
            with your own constellation.
        channel: A `WiretapChannel`; by default independent Rayleigh fading.
        num_trials: The most blocks measured at one SNR. The default suits `max_error` ≥ 1e-3,
            or 1e-5 with the layered decoder.
        seed: The public seed of the wiretap code. Under `leakage_model="proven"` each block draws
            its own matrix instead.
        progress: Whether to show a progress bar while measuring.
        design: A result of `calibrate(codes=...)` for this link and channel, or the `design` of
            another `CodedLink`. It brings its codes with it.
        num_iter: The LDPC decoder's iterations, by default 20, or 100 for the layered one.
        decode_eve: Whether Eve decodes too. That is half the work, and says nothing about secrecy.
        decoder: For LDPC codes: "sionna", or "layered" for `LayeredLDPCDecoder`, which is faster
            on a CPU and makes fewer errors.
        constellation: "qam", "shaped" for uneven levels that carry more, or a Sionna
            `Constellation` with any 2 to 256 points. The design keeps a copy of the points, scaled
            to a mean power of 1, which later training does not change. Eve is then charged as for
            Gaussian input, and `leakage_model="proven"` is refused.

    Call arguments:
        batch_size: The number of fading blocks B.

    Returns:
        A `CodedOutcome`.

    >>> link = WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=20,
    ...                    max_leakage=0.01)
    >>> model = CodedLink(link, "nonadaptive", "polar", num_trials=64, progress=False)
    >>> model.design.worst_leakage <= 0.01, tuple(model(10).bit_errors_bob.shape)
    (True, (10,))
    """

    def __init__(
        self,
        link: WiretapLink,
        scheme: str = "adaptive",
        codes: Codes | None = None,
        channel: WiretapChannel | None = None,
        *,
        num_trials: int | None = None,
        seed: int = 0,
        progress: bool = True,
        design: BaseDesign | None = None,
        num_iter: int | None = None,
        decode_eve: bool = True,
        decoder: str = "sionna",
        constellation: str | Constellation = "qam",
        **kwargs: Any,
    ) -> None:
        super().__init__(link, scheme, channel, design, **kwargs)
        self._seed = integer("seed", seed, 0)
        self._decode_eve = flag("decode_eve", decode_eve)
        with xp.outside_graph():
            if design is None:
                code_set = CodeSet.from_arguments(
                    codes, num_iter, link, self._context, decoder, constellation
                )
                self._design = code_set.rayleigh_design(self._scheme, num_trials, progress)
                self._build_chain(code_set)
            else:
                _check_design(design, codes, num_iter, num_trials, decoder, constellation)
                self._build_chain()

    @property
    def design(self) -> CodedDesign | CalibratedCodedDesign:
        """The `CodedDesign` or `CalibratedDesign`: the predicted figures and the measured codes."""
        return cast(CodedDesign | CalibratedCodedDesign, self._design)

    def call(self, batch_size: Size) -> CodedOutcome:
        if not xp.is_tracing():  # the chain's compiled code cannot do this
            self.design._beamformer.check_unchanged()
        return self._chain(self._draw(batch_size))

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        if "measured" not in config:
            return super().from_config(config)
        # Format 1 kept the measurements, from which the design follows.
        stored = {k: v for k, v in config.items() if k not in ("measured", "codes", "num_trials")}
        codes = [from_data({"kind": MeasuredCode.__name__, **code}) for code in config["measured"]]
        family, link = check_family(config["codes"], None), link_from_data(config["link"])
        design = optimize_coded(link, config["scheme"], codes, family)
        return super().from_config(stored | {"design": to_data(design)})

    def _build_chain(self, code_set: CodeSet | None = None) -> None:
        code_set = code_set or CodeSet.of(self.design, self._context)
        self._chain = CodedChain(
            self.design, code_set, self._sampler, self._context, self._seed, self._decode_eve
        )

    def _place(self, precision: str, device: object) -> None:
        super()._place(precision, device)
        self._build_chain()

    def _arguments(self) -> dict[str, object]:
        return {**super()._arguments(), "seed": self._seed, "decode_eve": self._decode_eve}


def _check_design(
    design: BaseDesign,
    codes: Codes | None,
    num_iter: int | None,
    num_trials: int | None,
    decoder: str,
    constellation: str | Constellation,
) -> None:
    coded = check_coded(design, "CodedLink")
    origin = coded._origin
    if isinstance(constellation, Constellation):
        new = read_points(constellation).values
        old = coded._points.values if coded._points else np.empty(0)
        if old.shape != new.shape or not np.allclose(new, old, atol=1e-5):
            raise InputError(
                "constellation must have the points that design was made for, got others; if it "
                "has been trained since, calibrate again"
            )
        constellation = "qam"  # which stands for the design's own
    if isinstance(codes, str):
        codes = check_family(codes, None).name
    theirs = {
        "codes": getattr(origin, "name", origin),
        "num_iter": getattr(origin, "num_iter", None),
        "num_trials": None,
        "decoder": getattr(origin, "decoder", None),
        "constellation": getattr(origin, "constellation", None),
    }
    given: list[object] = [tuple(codes) if isinstance(codes, list) else codes, num_iter, num_trials]
    # A design overrides the defaults.
    given += [None if x in ("sionna", "qam") else x for x in (decoder, constellation)]
    for (name, value), mine in zip(theirs.items(), given, strict=True):
        if mine is not None and mine != value:
            raise InputError(
                f"with a design, leave {name} out and give it to calibrate instead, "
                f"got {mine!r:.80}"
            )
