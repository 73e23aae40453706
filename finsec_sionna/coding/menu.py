"""The built-in codes that fit a link, and how long their error rates must be measured."""

import math
from dataclasses import dataclass

from ..common import checks as check
from ..common.records import stored_as
from ..link import WiretapLink, num_symbols

FAMILIES = ("ldpc", "polar")
DEFAULT_ITERATIONS = 20
# Bits per symbol that each modulation offers. The largest modulation that fits goes on to the rest.
_EFFICIENCIES = {
    2: ((0.45, 0.65, 0.85, 1.1, 1.35), (1.6, 1.8)),
    4: ((1.6, 1.9, 2.2, 2.5, 2.8, 3.1), (3.35, 3.6)),
    6: ((3.3, 3.6, 3.9, 4.2, 4.5, 4.8), (5.15, 5.5)),
    8: ((5.1, 5.5, 5.9, 6.3, 6.8, 7.3), ()),
}
# A strong stream would saturate a small constellation, so streams also get these.
_FOR_STREAMS = {4: (0.85, 1.1, 1.35), 6: (1.9, 2.2, 2.5, 2.8, 3.05), 8: (3.9, 4.2, 4.5, 4.8)}
_LIMITS = {
    "ldpc": "5G LDPC codes carry 12 to 8448 bits, which allows a blocklength of up to 9939",
    "polar": "5G polar codes have at most 1088 bits, which allows a blocklength of up to 544",
}
_MIN_TRIALS, _MAX_DEFAULT_TRIALS = 512, 8000


@stored_as("Family")
@dataclass(frozen=True)
class Family:
    """A built-in kind of code. `num_iter` is the LDPC decoder's iterations, and else `None`."""

    name: str
    num_iter: int | None


def check_family(name: object, num_iter: int | None) -> Family:
    family = check.choice("codes", name, FAMILIES)
    if family != "ldpc":
        refuse_iterations(num_iter, repr(family))
        return Family(family, None)
    return Family(family, check_iterations(DEFAULT_ITERATIONS if num_iter is None else num_iter))


def check_iterations(num_iter: object) -> int:
    return check.integer("num_iter", num_iter, 1, 1000)


def refuse_iterations(num_iter: int | None, codes: str) -> None:
    if num_iter is not None:
        raise check.InputError(f"num_iter is for the code 'ldpc', got {num_iter!r} with {codes}")


def menu(family: str, link: WiretapLink) -> list[tuple[int, int]]:
    """The information bits and bits per symbol of each code that fills the link's block."""
    n = num_symbols(link)

    def fitting(m: int, efficiencies: tuple[float, ...]) -> list[tuple[int, int]]:
        sizes = (round(efficiency * n) for efficiency in efficiencies)
        return [(k, m) for k in sizes if _fits(family, k, m * n)]

    codes = [code for m, (usual, _) in _EFFICIENCIES.items() for code in fitting(m, usual)]
    if not codes:
        streams = f" times num_streams = {link.num_streams}" * (link.num_streams > 1)
        raise check.InputError(
            f"no {family} code fits blocklength = {link.blocklength}{streams}: {_LIMITS[family]}"
        )
    top = codes[-1][1]
    codes += fitting(top, _EFFICIENCIES[top][1])
    if link.num_streams > 1:
        codes += [code for m, more in _FOR_STREAMS.items() for code in fitting(m, more)]
    return codes


def measurement_trials(link: WiretapLink, num_trials: int | None = None) -> int:
    """The blocks to send at each SNR, enough to show that a code meets `max_error`."""
    if link.leakage_model == "linearized":
        raise check.InputError(
            "with a real code, leakage_model must be 'exact', 'proven' or 'asymptotic', got "
            "'linearized', which holds for Gaussian input only"
        )
    wanted = math.ceil(8 / link.max_error)
    if num_trials is None:
        trials, least = max(wanted, _MIN_TRIALS), 8 / _MAX_DEFAULT_TRIALS
    else:
        trials = check.integer("num_trials", num_trials, 32)
        least = 3 / trials  # the 95% upper limit after no error at all
    if link.max_error < least:
        raise check.InputError(
            f"max_error = {link.max_error:g} is below {least:.3g}, the least that the measurement "
            f"of a code's error rate can support; raise it, or pass num_trials={wanted}"
        )
    return trials


def _fits(family: str, k: int, length: int) -> bool:
    if family == "polar":
        # Sionna leaves out the parity checks that the standard adds below 20 bits.
        return 20 <= k <= min(1013, length - 11) and length <= 1088
    return 12 <= k <= 8448 and k <= 0.925 * length and (k <= 3824 or 3 * k > length)
