"""The codes that a coded link may choose from: a built-in family, or a user's own pairs."""

import math
from typing import Any

from .. import _checks as check
from .._progress import progress_bar
from ..link import WiretapLink
from .design import is_useful
from .measured_code import MeasuredCode, least_snr_db
from .measurement import measure, measure_builtin
from .menu import FAMILIES, menu
from .modem import Modem, builtin_modem, user_modem


class CodeSet:
    """`family` is `None` for a user's pairs."""

    def __init__(self, codes: Any, link: WiretapLink, context: Any) -> None:
        self._link, self._context = link, context
        self.family: str | None = None
        if codes is None or isinstance(codes, str):
            self.family = check.choice("codes", "ldpc" if codes is None else codes, FAMILIES)
        elif isinstance(codes, list | tuple) and codes:
            n = link.blocklength
            self._own = [
                user_modem(f"codes[{i}]", pair, n, context) for i, pair in enumerate(codes)
            ]
        else:
            raise check.InputError(
                f"codes must be 'ldpc', 'polar' or a list of (encoder, decoder), got {codes!r}"
            )

    def measure(self, num_trials: int, progress: bool) -> list[MeasuredCode]:
        """A user's pairs are never cached: nothing names all that their error rates depend on."""
        link, family, measured = self._link, self.family, []
        codes: Any = [c for c in menu(family, link) if is_useful(link, *c)] if family else self._own
        with progress_bar("Measuring codes", len(codes), progress) as advance:
            for code in codes:
                if family:
                    (k, m), n = code, link.blocklength
                    measured.append(measure_builtin(family, k, m, n, self._context, num_trials))
                else:
                    measured.append(measure(code, num_trials))
                advance(1)
        if measured and all(least_snr_db(code, link.max_error) == math.inf for code in measured):
            raise check.InputError(f"no code was measured to meet max_error = {link.max_error:g}")
        return measured

    def modem(self, index: int, code: MeasuredCode) -> Modem:
        """The modem of the measurement `code`, which stands at `index`."""
        if self.family is None:
            return self._own[index]
        size = code.num_info_bits, code.num_bits_per_symbol, self._link.blocklength
        return builtin_modem(self.family, *size, self._context)
