"""From secret bits to the symbols of a coded design."""

from typing import Any

import keras
import numpy as np

from ..backend.active import xp
from ..backend.inputs import Inputs
from ..backend.protocol import Tensor, TensorLike
from ..coding.design import WithCodes, check_coded
from ..coding.packets import PacketHeader, Packets, whole_bits
from ..common.checks import InputError, integer
from ..design.allocation import Allocation
from ..design.base import BaseDesign
from .base import BaseLayer, saveable


class PacketLayer(BaseLayer):
    """What the encoder and the decoder share: a design's codes, in this precision and device."""

    def __init__(self, design: BaseDesign, seed: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._design: WithCodes = check_coded(design, type(self).__name__)
        self._seed = integer("seed", seed, 0)
        self._build_packets()

    def _build_packets(self) -> None:
        with xp.outside_graph():
            self._packets = Packets(self._design, self._context, self._seed)

    def _place(self, precision: str, device: object) -> None:
        super()._place(precision, device)
        self._build_packets()

    def _check_codes(self, name: str, code: Tensor, count: Tensor) -> None:
        """Raise if a block with a `count` of secret bits has a code that the design never picks."""
        codes, counts = xp.host_values(code), xp.host_values(count)
        if codes is not None and counts is not None:
            used = list(self._design._used_codes())
            if len(others := np.setdiff1d(codes[counts > 0], used)):
                raise InputError(
                    f"{name} must be one of the codes that the design uses, {used}, got "
                    f"{others[0]:g}; was it made for another design?"
                )


@saveable
class PacketEncoder(PacketLayer):
    """Turns secret bits into the symbols that a coded design sends, as `CodedLink` does.

    Each block gets the code that the design chose for it. Its secret bits are hidden behind fresh
    random bits as in `WiretapEncoder`, and then encoded, scrambled, mapped and, on subcarriers and
    streams, interleaved. The layer keeps no state between calls, and passes no gradient.

    Args:
        design: A result of `calibrate(codes=...)`, or the `design` of a `CodedLink`.
        seed: The public seed of the wiretap code. Under `leakage_model="proven"` each block draws
            its own matrix instead.

    Call arguments:
        bits: Zeros and ones, [B, k]. A block sends the first `header.num_secret_bits` of its row.
        allocation, code: The two results of `SecrecyOptimizer.with_code` or, for a design from
            SINRs, of `design.with_code`.

    Returns:
        The symbols, which are 0 in a silent block, and the `PacketHeader` for `PacketDecoder`.
        The symbols are [B, n] for `ANPrecoder`, or [B, F, n/F] on F subcarriers, with a last axis
        for S streams. On a resource grid they are [B, 1, S, n], for Sionna's `ResourceGridMapper`.

    >>> import numpy as np
    >>> link = WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=20,
    ...                    max_leakage=0.01)
    >>> design = CodedLink(link, "nonadaptive", "polar", num_trials=64, progress=False).design
    >>> allocation, code = SecrecyOptimizer(link, design=design).with_code(np.ones((3, 1, 4)))
    >>> encode = PacketEncoder(design)
    >>> symbols, header = encode(np.ones((3, encode.k)), allocation, code)
    >>> tuple(symbols.shape), int(header.num_secret_bits[0]) == encode.k
    ((3, 20), True)
    """

    def __init__(self, design: BaseDesign, *, seed: int = 0, **kwargs: Any) -> None:
        super().__init__(design, seed, **kwargs)

    @property
    def design(self) -> BaseDesign:
        """The design that was given, also after loading from a file."""
        return self._design

    @property
    def k(self) -> int:
        """The width of `bits`: the most secret bits that any block carries.

        Against an `EveZone` it is the largest code's information bits, which no block exceeds.
        """
        return self._packets.k

    def call(
        self, bits: TensorLike, allocation: Allocation, code: TensorLike
    ) -> tuple[Tensor, PacketHeader]:
        inputs, n = Inputs(self._context), self._design.link.blocklength
        bits = inputs.bits("bits", bits, self.k)
        if len(bits.shape) != 2:
            raise InputError(f"bits must have shape [B, {self.k}], got {list(bits.shape)}")
        given = check_fields("allocation", allocation, Allocation)._asdict()
        names = "transmit", "secrecy_rate", "redundancy_rate"
        fields = {f"allocation.{name}": given[name] for name in names} | {"code": code}
        on, secrecy, redundancy, code = (
            one_per_block(inputs, name, value, bits) for name, value in fields.items()
        )
        count = on * whole_bits(secrecy, n)
        self._check_codes("code", code, count)
        self._check_rates(code, count, whole_bits(redundancy, n))
        return self._packets.encode(bits, code, count)

    def compute_output_spec(self, bits: Any, allocation: Any, code: Any) -> object:  # type: ignore[override]
        size, packets = bits.shape[0], self._packets
        complex_type = "complex64" if self.precision == "single" else "complex128"
        counts = (keras.KerasTensor((size,), "int32") for _ in range(2))
        rows = (keras.KerasTensor((size, width), self.dtype) for width in packets.widths)
        symbols = keras.KerasTensor((size, *packets.layout.shape), complex_type)
        return symbols, PacketHeader(*counts, *rows)

    def _check_rates(self, *tensors: Tensor) -> None:
        """Raise unless the secret and the random bits of each block that is sent fill its code."""
        values = [xp.host_values(x) for x in tensors]
        if any(x is None for x in values):
            return
        blocks = np.stack(values, 1).astype(int)  # type: ignore[arg-type]
        for code, secret, random in np.unique(blocks[blocks[:, 1] > 0], axis=0):
            size = self._design.codes[code].num_info_bits
            if secret + random != size or secret > self.k:
                raise InputError(
                    f"allocation must fill the {size} information bits of code {code}, at most "
                    f"{self.k} of them secret, got {secret} secret and {random} random bits; take "
                    "allocation and code from one call of with_code, for this design"
                )

    def _arguments(self) -> dict[str, object]:
        return {"design": self._design, "seed": self._seed}


def check_fields(name: str, value: Any, kind: Any) -> Any:
    """`value` as the named tuple `kind`, which a framework may have turned into a plain one."""
    if not isinstance(value, tuple | list) or len(value) != len(kind._fields):
        raise InputError(
            f"{name} must have the fields of {kind.__name__}, {kind._fields}, got {value!r:.80}"
        )
    return kind(*value)


def one_per_block(inputs: Inputs, name: str, value: TensorLike, rows: Tensor) -> Tensor:
    """`value` as a real tensor [B], for as many blocks as `rows` [B, ...] has."""
    x = inputs.real(name, value)
    sizes = {size for size in (*x.shape[:1], rows.shape[0]) if size is not None}
    if len(x.shape) != 1 or len(sizes) > 1:
        raise InputError(f"{name} must have shape [B] = [{rows.shape[0]}], got {list(x.shape)}")
    return x
