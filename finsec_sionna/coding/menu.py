"""The built-in codes that fit a link, and how long their error rates must be measured."""

import importlib.util
import math
from dataclasses import dataclass

from ..backend import BackendError
from ..common import checks as check
from ..common.records import stored_as
from ..link import WiretapLink, num_symbols
from ..theory.bitwise import bitwise_curve
from ..theory.modulation import Points, Qam, bits_per_symbol
from .shaping import shaped_levels

FAMILIES = ("ldpc", "polar")
DECODERS, CONSTELLATIONS = ("sionna", "layered"), ("qam", "shaped")  # the default first
DEFAULT_ITERATIONS = {"sionna": 20, "layered": 100}
# Bits per symbol that each modulation offers. The largest modulation that fits goes on to the rest.
_EFFICIENCIES: dict[Qam, tuple[tuple[float, ...], tuple[float, ...]]] = {
    2: ((0.45, 0.65, 0.85, 1.1, 1.35), (1.6, 1.8)),
    4: ((1.6, 1.9, 2.2, 2.5, 2.8, 3.1), (3.35, 3.6)),
    6: ((3.3, 3.6, 3.9, 4.2, 4.5, 4.8), (5.15, 5.5)),
    8: ((5.1, 5.5, 5.9, 6.3, 6.8, 7.3), ()),
}
# A strong stream would saturate a small constellation, so streams also get these.
_FOR_STREAMS = {4: (0.85, 1.1, 1.35), 6: (1.9, 2.2, 2.5, 2.8, 3.05), 8: (3.9, 4.2, 4.5, 4.8)}
# Shaping pays on large constellations, which then serve lower rates too. Codes share their levels,
# so that Eve's tables are few: the keys are the bits per symbol and the rate that those are for.
_SHAPED = {
    (2, None): ((0.45, 0.65, 0.85, 1.1), (1.35, 1.6, 1.8)),
    (4, 2.0): ((1.1, 1.35, 1.6, 1.9, 2.2, 2.5), (2.8, 3.1, 3.35, 3.6)),
    (6, 3.2): ((1.9, 2.2, 2.5, 2.8, 3.05, 3.3, 3.6, 3.9), (4.2, 4.5, 4.8, 5.15, 5.5)),
    (8, 4.6): ((3.6, 3.9, 4.2, 4.5, 4.8, 5.1, 5.5), ()),
    (8, 6.3): ((5.9, 6.3, 6.8, 7.3), ()),
}
# The code rates on a user's own points, as shares of the bits that those carry without noise.
_OWN_RATES = 0.22, 0.28, 0.34, 0.4, 0.46, 0.52, 0.58, 0.64, 0.7, 0.76, 0.83, 0.9
_LIMITS = {
    "ldpc": "5G LDPC codes carry 12 to 8448 bits, which allows a blocklength of up to 9939",
    "polar": "5G polar codes have at most 1088 bits, which allows a blocklength of up to 544",
}
_MIN_TRIALS = {"sionna": 512, "layered": 2000}
_LEAST_ERROR = {"sionna": 1e-3, "layered": 1e-5}  # that a measurement supports by default


@stored_as("Family")
@dataclass(frozen=True)
class Family:
    """A built-in kind of code. `num_iter` is the LDPC decoder's iterations, and else `None`.

    `constellation` is "custom" for a user's own points, which each `MeasuredCode` then holds.
    """

    name: str
    num_iter: int | None
    decoder: str = "sionna"
    constellation: str = "qam"


def check_family(
    name: object, num_iter: int | None, decoder: object = "sionna", constellation: object = "qam"
) -> Family:
    family = check.choice("codes", name, FAMILIES)
    decoder = check.choice("decoder", decoder, DECODERS)
    constellation = check.choice("constellation", constellation, CONSTELLATIONS)
    if family != "ldpc":
        refuse_options(repr(family), num_iter, decoder)
        return Family(family, None, decoder, constellation)
    num_iter = check_iterations(DEFAULT_ITERATIONS[decoder] if num_iter is None else num_iter)
    return Family(family, num_iter, decoder, constellation)


def has_numba() -> bool:
    return importlib.util.find_spec("numba") is not None


def require_numba() -> None:
    if not has_numba():
        raise BackendError(
            "the layered LDPC decoder needs Numba, which comes with the extra `fast`. Install it "
            "with: pip install numba"
        )


def check_iterations(num_iter: object) -> int:
    return check.integer("num_iter", num_iter, 1, 1000)


def refuse_options(
    codes: str, num_iter: int | None, decoder: object, constellation: object = "qam"
) -> None:
    """Raise if an option is set that the `codes`, which are given in words, have no use for."""
    if num_iter is not None:
        raise check.InputError(f"num_iter is for the code 'ldpc', got {num_iter!r} with {codes}")
    if check.choice("decoder", decoder, DECODERS) != "sionna":
        raise check.InputError(f"decoder is for the code 'ldpc', got {decoder!r} with {codes}")
    is_named = isinstance(constellation, str)
    if not is_named or check.choice("constellation", constellation, CONSTELLATIONS) != "qam":
        raise check.InputError(
            f"constellation is for the codes 'ldpc' and 'polar', got {constellation!r:.80} with "
            f"{codes}"
        )


def menu(family: Family, link: WiretapLink, points: Points | None = None) -> list[tuple[int, Qam]]:
    """The information bits and the modulation of each code that fills the link's block."""
    n, name = num_symbols(link), family.name

    def fitting(qam: Qam, efficiencies: tuple[float, ...]) -> list[tuple[int, Qam]]:
        sizes = (round(efficiency * n) for efficiency in efficiencies)
        return [(k, qam) for k in sizes if _fits(name, k, bits_per_symbol(qam) * n)]

    offers, for_streams = _EFFICIENCIES, _FOR_STREAMS if link.num_streams > 1 else {}
    if family.constellation == "shaped":
        offers = {shaped_levels(m, rate) if rate else m: x for (m, rate), x in _SHAPED.items()}
        for_streams = {}
    if points:
        most, m = bitwise_curve(points)[1][-1], bits_per_symbol(points)
        if most < m / 3:
            raise check.InputError(
                f"constellation must carry at least a third of its {m} bits, got {most:.2g} at an "
                "SNR of 43 dB; do its points coincide?"
            )
        offers, for_streams = {points: (tuple(rate * most for rate in _OWN_RATES), ())}, {}
    codes = [code for qam, (usual, _) in offers.items() for code in fitting(qam, usual)]
    if not codes:
        streams = f" times num_streams = {link.num_streams}" * (link.num_streams > 1)
        raise check.InputError(
            f"no {name} code fits blocklength = {link.blocklength}{streams}: {_LIMITS[name]}"
        )
    top = codes[-1][1]
    more = [(top, offers[top][1]), *for_streams.items()]
    return codes + [code for offer in more for code in fitting(*offer)]


def measurement_trials(link: WiretapLink, num_trials: int | None, decoder: str) -> int:
    """The blocks to send at each SNR, enough to show that a code meets `max_error`."""
    if link.leakage_model == "linearized":
        raise check.InputError(
            "with a real code, leakage_model must be 'exact', 'proven' or 'asymptotic', got "
            "'linearized', which holds for Gaussian input only"
        )
    wanted = math.ceil(8 / link.max_error)
    if num_trials is None:
        trials, least = max(wanted, _MIN_TRIALS[decoder]), _LEAST_ERROR[decoder]
    else:
        trials = check.integer("num_trials", num_trials, 32)
        least = 3 / trials  # the 95% upper limit after no error at all
    if link.max_error < least:
        hint = ". LDPC codes with decoder = 'layered' go down to 1e-5" * (decoder == "sionna")
        raise check.InputError(
            f"max_error = {link.max_error:g} is below {least:.3g}, the least that the measurement "
            f"of a code's error rate can support; raise it, or pass num_trials={wanted}{hint}"
        )
    return trials


def _fits(family: str, k: int, length: int) -> bool:
    if family == "polar":
        # Sionna leaves out the parity checks that the standard adds below 20 bits.
        return 20 <= k <= min(1013, length - 11) and length <= 1088
    return 12 <= k <= 8448 and 0.2 <= k / length <= 0.925 and (k <= 3824 or 3 * k > length)
