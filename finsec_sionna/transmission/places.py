"""Eve's capacity at many places under the beams of many blocks, by one large matrix product.

With Q the covariance of what Alice sends, a channel h receives h·Q·hᴴ. That is linear in Q and in
the products of h's entries, so real *forms* of the two can be multiplied for all pairs at once. It
loses digits against a strong Eve, so it only picks places; `hear` gives the SINRs there.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ..backend.arithmetic import squared_norm, swap_last
from ..backend.protocol import ArrayOps, Tensor
from .precoding import Beams
from .unrolled import Complex, eliminate


def beam_forms(beams: Beams, num_eve_ant: int, xp: ArrayOps) -> list[Tensor]:
    """The forms [F, B, M²] of the signal and of the noise, for `beams` [B, F, M, columns]."""
    forms = []
    for columns in (beams.signal, 0 * beams.signal if beams.noise is None else beams.noise):
        columns = xp.double(columns) if num_eve_ant > 1 else columns  # for their determinants
        q = xp.matmul_adjoint(columns, columns)
        form = xp.reshape(xp.real(q) - xp.imag(q), (-1, q.shape[1], q.shape[-1] ** 2))
        forms.append(xp.transpose(form, (1, 0, 2)))
    return forms


class PlaceForms:
    """The forms of Eve's channels `h` [P, F, Me, M], which have the precision of the beams'."""

    def __init__(self, h: Tensor, no: float, xp: ArrayOps) -> None:
        _, subcarriers, antennas, m = h.shape

        def form(i: int, j: int) -> Complex[Tensor]:
            outer = h[:, :, i, :, None] * xp.conj(h[:, :, j, None, :])
            mixed = outer * (0.5 - 0.5j) + swap_last(outer, xp) * (0.5 + 0.5j)
            mixed = xp.reshape(mixed, (-1, subcarriers, m * m))
            return Complex(*[xp.transpose(part(mixed), (1, 2, 0)) for part in (xp.real, xp.imag)])

        self._xp, self._forms = xp, [[form(i, j) for j in range(i + 1)] for i in range(antennas)]
        power = swap_last(squared_norm(h, xp), xp)[:, None]
        self._no = power * (1e-6 if antennas == 1 else 1e-13) + (no + 1e-30)  # above the rounding

    def capacities(
        self, beams: Sequence[Tensor], splits: Sequence[Tensor | float]
    ) -> Iterator[Tensor]:
        """For each split, a number or [B, 1], Eve's capacities [F, B, P] in nats.

        Each is ln det(Σ + φ·signal) − ln det Σ, with Σ = (1 − φ)·jamming + noise. Splits
        [A, 1, 1, 1] give [A, F, B, P].
        """
        xp = self._xp
        own = [[xp.matmul(q, row[-1].re) for q in beams] for row in self._forms]
        across = [
            [[Complex(xp.matmul(q, x.re), xp.matmul(q, x.im)) for q in beams] for x in row[:-1]]
            for row in self._forms
        ]
        for phi in splits:
            quiet = [jamming * (1 - phi) + self._no for _, jamming in own]
            loud = [rest + signal * phi for rest, (signal, _) in zip(quiet, own, strict=True)]
            eliminate(quiet, [[j.scaled(1 - phi) for _, j in row] for row in across])
            eliminate(loud, [[j.scaled(1 - phi) + s.scaled(phi) for s, j in row] for row in across])
            ratio = loud[0] / quiet[0]
            for above, below in zip(loud[1:], quiet[1:], strict=True):
                ratio = ratio * (above / below)
            yield xp.log(xp.maximum(ratio, 0.1))
