"""The codes that a coded link may choose from: a built-in family, or a user's own pairs."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import cast

from ..backend.protocol import Context
from ..common import checks as check
from ..common.checks import Array
from ..common.progress import progress_bar
from ..link import WiretapLink, num_symbols
from .design import CodedDesign, WithCodes, code_values, optimize_coded
from .measured_code import MeasuredCode, least_snr_db
from .measurement import measure, measure_builtin
from .menu import Family, check_family, measurement_trials, menu, refuse_iterations
from .modem import Modem, builtin_modem
from .pairs import Pair, is_affine, pair_modem
from .shortlist import shortlist, stand_in


class CodeSet:
    """`origin` is a family, or the user's pairs."""

    def __init__(
        self, origin: Family | tuple[Pair, ...], link: WiretapLink, context: Context
    ) -> None:
        self.origin, self._link, self._context = origin, link, context
        self._own = []
        if isinstance(origin, Family):
            self._menu = menu(origin.name, link)
        else:
            for index, pair in enumerate(origin):
                self._own.append(pair_modem(f"codes[{index}]", pair, num_symbols(link), context))

    @classmethod
    def from_arguments(
        cls,
        codes: str | Sequence[Pair] | None,
        num_iter: int | None,
        link: WiretapLink,
        context: Context,
    ) -> "CodeSet":
        if codes is None or isinstance(codes, str):
            return cls(check_family("ldpc" if codes is None else codes, num_iter), link, context)
        if not isinstance(codes, list | tuple) or not codes:
            raise check.InputError(
                f"codes must be 'ldpc', 'polar' or a list of (encoder, decoder), got {codes!r}"
            )
        refuse_iterations(num_iter, "your own pairs")
        return cls(tuple(codes), link, context)

    @classmethod
    def of(cls, design: WithCodes, context: Context) -> "CodeSet":
        """The codes that `design` was made for."""
        return cls(cast(Family | tuple[Pair, ...], design._origin), design.link, context)

    def rayleigh_design(self, scheme: str, num_trials: int | None, progress: bool) -> CodedDesign:
        """Measure the codes, and design for independent Rayleigh fading."""
        measured = self.measure(partial(code_values, self._link, scheme), num_trials, progress)
        return optimize_coded(
            self._link, scheme, measured, self.origin, self.is_semantically_secure()
        )

    def is_semantically_secure(self) -> bool:
        """Whether the proof's conditions for each secret are met; warns if only linearity lacks."""
        if self._link.leakage_model != "proven":
            return False
        others = [f"codes[{i}]" for i, modem in enumerate(self._own) if not is_affine(modem)]
        if others:
            warnings.warn(
                f"the encoder of {others[0]} is not linear, so the proven bound holds for a "
                "uniform secret only, and not for each secret",
                stacklevel=2,
            )
        return not others

    def measure(
        self,
        value: Callable[[Sequence[MeasuredCode]], Array],
        num_trials: int | None,
        progress: bool,
    ) -> tuple[MeasuredCode, ...]:
        """All of a user's pairs, or those of a family that `value` [code, cell] finds worth it.

        A user's pairs are never cached: nothing names all that their error rates depend on.
        """
        link, trials = self._link, measurement_trials(self._link, num_trials)
        n, measured = num_symbols(link), []
        picked: Sequence[int] = range(len(self._own))
        if isinstance(self.origin, Family):
            picked = shortlist(value([stand_in(k, m, n) for k, m in self._menu]))
        with progress_bar("Measuring codes", len(picked), progress) as advance:
            for index in picked:
                if isinstance(self.origin, Family):
                    k, m = self._menu[index]
                    measured.append(measure_builtin(self.origin, k, m, n, self._context, trials))
                else:
                    measured.append(measure(self._own[index], trials))
                advance(1)
        if measured and all(least_snr_db(code, link.max_error) == math.inf for code in measured):
            raise check.InputError(f"no code was measured to meet max_error = {link.max_error:g}")
        return tuple(measured)

    def modem(self, index: int, code: MeasuredCode) -> Modem:
        """The modem of the measurement `code`, which stands at `index`."""
        if not isinstance(self.origin, Family):
            return self._own[index]
        size = code.num_info_bits, code.num_bits_per_symbol, num_symbols(self._link)
        return builtin_modem(self.origin, *size, self._context)
