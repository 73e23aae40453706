"""The codes that a coded link may choose from: a built-in family, or a user's own pairs."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

from sionna.phy.mapping import Constellation

from ..backend.protocol import Context
from ..common import checks as check
from ..common.checks import Array
from ..common.progress import progress_bar, say
from ..link import WiretapLink, num_symbols
from ..theory.modulation import Points, Qam
from .constellation import read_points
from .design import CodedDesign, WithCodes, code_values, dispersion_caution, optimize_coded
from .measured_code import MeasuredCode, least_snr_db
from .measurement import measure, measure_builtin
from .menu import Family, check_family, measurement_trials, menu, refuse_options
from .modem import Modem, builtin_modem
from .pairs import Pair, is_affine, pair_modem
from .shortlist import shortlist, stand_in

Codes = str | Sequence[Pair]  # the name of a family, or pairs of an encoder and a decoder


class CodeSet:
    """The codes of `origin`, a family or the user's pairs, on QAM or on the user's own `points`."""

    def __init__(
        self,
        origin: Family | tuple[Pair, ...],
        link: WiretapLink,
        context: Context,
        points: Points | None = None,
    ) -> None:
        self.origin, self._link, self._context = origin, link, context
        self._own, self._menu = [], []
        if isinstance(origin, Family):
            self._menu = menu(origin, link, points)
        else:
            for index, pair in enumerate(origin):
                modem = pair_modem(f"codes[{index}]", pair, num_symbols(link), context, points)
                self._own.append(modem)

    @classmethod
    def from_arguments(
        cls,
        codes: Codes | None,
        num_iter: int | None,
        link: WiretapLink,
        context: Context,
        decoder: str = "sionna",
        constellation: str | Constellation = "qam",
    ) -> "CodeSet":
        points = None
        if isinstance(constellation, Constellation):
            if link.leakage_model == "proven":
                raise check.InputError(
                    "with your own constellation, leakage_model must be 'exact' or 'asymptotic', "
                    "got 'proven', whose bound is for constellation='qam' and 'shaped' only"
                )
            points, constellation = read_points(constellation), "qam"
            if caution := dispersion_caution(points, link):
                warnings.warn(caution, stacklevel=3)
        elif not isinstance(constellation, str):
            raise check.InputError(
                "constellation must be 'qam', 'shaped' or a Sionna Constellation, got "
                f"{constellation!r:.80}"
            )
        if codes is None or isinstance(codes, str):
            name = "ldpc" if codes is None else codes
            family = check_family(name, num_iter, decoder, constellation)
            family = replace(family, constellation="custom") if points else family
            return cls(family, link, context, points)
        if not isinstance(codes, list | tuple) or not codes:
            raise check.InputError(
                f"codes must be 'ldpc', 'polar' or a list of (encoder, decoder), got {codes!r}"
            )
        refuse_options("your own pairs", num_iter, decoder, constellation)
        return cls(tuple(codes), link, context, points)

    @classmethod
    def of(cls, design: WithCodes, context: Context) -> "CodeSet":
        """The codes that `design` was made for."""
        origin = cast(Family | tuple[Pair, ...], design._origin)
        return cls(origin, design.link, context, design._points)

    @property
    def modulations(self) -> tuple[Qam, ...]:
        """The modulations of the codes, each listed once."""
        offered = [qam for _, qam in self._menu] or [modem.qam for modem in self._own]
        return tuple(dict.fromkeys(offered))

    @property
    def decoder(self) -> str:
        """The kind of decoder: "layered", or "sionna" for any other."""
        return getattr(self.origin, "decoder", "sionna")

    def trials(self, num_trials: int | None) -> int:
        """The blocks to measure at each SNR; an error if they could not support `max_error`."""
        return measurement_trials(self._link, num_trials, self.decoder)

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
        """Measure all of a user's pairs, or the codes of a family that `value` finds worth it.

        `value` gives what each code would deliver, [code, cell]. A user's pairs are never cached:
        nothing names all that their error rates depend on.
        """
        link, trials = self._link, self.trials(num_trials)
        n, measured = num_symbols(link), list[MeasuredCode]()
        picked: Sequence[int] = range(len(self._own))
        if isinstance(self.origin, Family):
            decoder = self.origin.decoder
            values = value([stand_in(*code, n, decoder) for code in self._menu])
            picked = shortlist(values, decoder, link.num_secret_bits is not None)
        is_told = False

        def forecast(seconds: float) -> None:
            nonlocal is_told
            left = len(picked) - len(measured)
            if not is_told and (minutes := round(left * seconds / 60)) >= 2:
                is_told = True
                say(
                    f"Measuring {left} code(s) for max_error = {link.max_error:g} will take about "
                    f"{minutes} minutes."
                )

        with progress_bar("Measuring codes", len(picked), progress) as advance:
            for index in picked:
                if isinstance(self.origin, Family):
                    code = self.origin, *self._menu[index], n
                    measured.append(measure_builtin(*code, self._context, trials, forecast))
                else:
                    measured.append(measure(self._own[index], trials, forecast))
                advance(1)
        if measured and all(least_snr_db(code, link.max_error) == math.inf for code in measured):
            raise check.InputError(f"no code was measured to meet max_error = {link.max_error:g}")
        return tuple(measured)

    def modem(self, index: int, code: MeasuredCode) -> Modem:
        """The modem of the measurement `code`, which stands at `index`."""
        if not isinstance(self.origin, Family):
            return self._own[index]
        size = code.num_info_bits, code.modulation, num_symbols(self._link)
        return builtin_modem(self.origin, *size, self._context)
