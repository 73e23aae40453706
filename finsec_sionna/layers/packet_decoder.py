"""From a receiver's symbols back to the secret bits."""

import math
from collections.abc import Sequence
from typing import Any

import keras

from ..backend.active import xp
from ..backend.arithmetic import swap_last
from ..backend.inputs import Inputs
from ..backend.protocol import Tensor, TensorLike
from ..coding.packets import PacketHeader
from ..common.checks import InputError
from .base import saveable
from .packet_encoder import PacketEncoder, PacketLayer, check_fields, one_per_block

_LIMIT = 1e12  # of a symbol and of its SINR or variance, within which the demapper stays finite
_ROUNDING = 1e-3  # by which the variance from Sionna's equalizer may fall below 0


@saveable
class PacketDecoder(PacketLayer):
    """Recovers the secret bits from a receiver's estimate of a `PacketEncoder`'s symbols.

    It keeps no state between calls, so Bob and Eve can share one. A symbol whose estimate or
    variance is not finite, as from Sionna's equalizer on a dead channel, counts as not received.

    Args:
        encoder: The `PacketEncoder` to undo.

    Call arguments:
        x_hat: The estimated symbols from `LegitimateReceiver`, `MMSEEavesdropper` or Sionna's OFDM
            equalizer, in the shape that the encoder gave. Axes of length 1 do not count. The K Eves
            of a link may have an axis after the first. On a grid, [B, n, S] is taken too.
        no_eff: Their error variances: in the shape of `x_hat` or of its first axes, or a number.
        header: The `PacketHeader` that the encoder returned with those symbols.

    Returns:
        Zeros and ones [B, k], or [B, K, k] for K Eves. From `header.num_secret_bits` on they are 0.

    >>> import numpy as np
    >>> link = WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=20,
    ...                    max_leakage=0.01)
    >>> design = CodedLink(link, "nonadaptive", "polar", num_trials=64, progress=False).design
    >>> allocation, code = SecrecyOptimizer(link, design=design).with_code(np.ones((1, 1, 4)))
    >>> encode = PacketEncoder(design)
    >>> symbols, header = encode(np.ones((1, encode.k)), allocation, code)
    >>> [int(bit) for bit in PacketDecoder(encode)(symbols, 0.01, header)[0, :4]]
    [1, 1, 1, 1]
    """

    def __init__(self, encoder: PacketEncoder, **kwargs: Any) -> None:
        if not isinstance(encoder, PacketEncoder):
            raise InputError(f"encoder must be a PacketEncoder, got {encoder!r:.80}")
        super().__init__(encoder.design, encoder._seed, **kwargs)
        self._encoder = encoder

    def call(self, x_hat: TensorLike, no_eff: TensorLike, header: PacketHeader) -> Tensor:
        inputs = Inputs(self._context)
        x_hat = inputs.unchecked("x_hat", x_hat, is_complex=True)
        eves, axes = self._axes(x_hat.shape)
        header = self._checked(inputs, header, x_hat)
        both = _usable(x_hat, _variances(inputs, no_eff, x_hat))
        listeners, bits = [xp.reshape(x, (-1, math.prod(eves), *axes)) for x in both], []
        for index in range(math.prod(eves)):
            mine = [x[:, index] for x in listeners]
            if axes != self._packets.layout.shape:
                mine = [swap_last(x, xp) for x in mine]
            bits.append(self._packets.decode(mine[0], mine[1], header))
        return xp.stack(bits, 1) if eves else bits[0]

    def compute_output_spec(self, x_hat: Any, no_eff: Any, header: Any) -> object:  # type: ignore[override]
        if "complex" not in x_hat.dtype:
            raise InputError(f"x_hat must be complex, got a Keras tensor of {x_hat.dtype}")
        eves, _ = self._axes(x_hat.shape)
        return keras.KerasTensor((x_hat.shape[0], *eves, self._packets.k), self.dtype)

    def _axes(self, shape: Sequence[int]) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The axis of the Eves, if an `x_hat` of this shape has one, and the axes of one block."""
        link, usual = self._design.link, self._packets.layout.shape
        by_element = [(link.blocklength, link.num_streams)] * self._design._is_for_a_grid
        for eves in ((), (link.num_eves,)):
            for axes in (usual, *by_element):
                if [n for n in shape[1:] if n != 1] == [n for n in (*eves, *axes) if n != 1]:
                    return eves, axes
        raise InputError(
            f"x_hat must have the shape of the encoder's symbols, [B, {str(list(usual))[1:]}, "
            f"got {list(shape)}"
        )

    def _checked(self, inputs: Inputs, header: PacketHeader, x_hat: Tensor) -> PacketHeader:
        header = check_fields("header", header, PacketHeader)
        fields = [(f"header.{name}", value) for name, value in header._asdict().items()]
        code, count = (one_per_block(inputs, *field, x_hat) for field in fields[:2])
        self._check_codes("header.code", code, count)
        rows = []
        for (name, value), width in zip(fields[2:], self._packets.widths, strict=True):
            rows.append(inputs.bits(name, value, width))
            inputs.same_shape(name, rows[-1], count[:, None] + xp.constant([0] * width, count))
        return PacketHeader(code, count, *rows)

    def _arguments(self) -> dict[str, object]:
        return {"encoder": self._encoder}


def _variances(inputs: Inputs, no_eff: TensorLike, x_hat: Tensor) -> Tensor:
    """`no_eff` in the shape of `x_hat`."""
    no = inputs.unchecked("no_eff", no_eff, is_complex=False)
    pairs = zip(no.shape, x_hat.shape, strict=False)
    missing = len(x_hat.shape) - len(no.shape)
    if missing < 0 or any(a not in (1, b, None) and b is not None for a, b in pairs):
        raise InputError(
            f"no_eff must be a number, or have the shape of x_hat, {list(x_hat.shape)}, or of its "
            f"first axes, got {list(no.shape)}"
        )
    values = xp.host_values(no)
    if values is not None and (values < -_ROUNDING).any():
        raise InputError(f"no_eff must be at least 0, got {values[values < -_ROUNDING][0]:g}")
    return no[(..., *[None] * missing)] + xp.zeros_like(xp.real(x_hat))


def _usable(x_hat: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
    """Finite symbols and positive variances. What is NaN or infinite gets LLRs of 0."""
    is_received = xp.logical_and(xp.real(x_hat * xp.conj(x_hat)) < _LIMIT**2, no < _LIMIT)
    return (
        xp.where(is_received, x_hat, xp.zeros_like(x_hat)),
        xp.where(is_received, xp.maximum(no, 1 / _LIMIT), xp.zeros_like(no) + _LIMIT),
    )
