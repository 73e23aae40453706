"""The one description of a link."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from .common import checks as check
from .common.records import stored_as

LEAKAGE_MODELS = ("exact", "linearized", "asymptotic", "proven")
BEAMFORMERS = ("matched", "steered")
ESTIMATORS = ("smoothed", "ls", "perfect")
SCHEMES = ("adaptive", "nonadaptive")
OTHER_USERS = ("curious", "colluding", "trusted")
MAX_BOB_ANTENNAS, MAX_USERS = 16, 64
BLOCKLENGTHS, SNRS_DB = (20, 1e6), (-30, 60)
CHANNEL_SIZES = ("num_tx_ant", "num_bob_ant", "num_eve_ant", "num_eves")  # fields that set shapes

_COUNTS = {
    "num_tx_ant": (1, 256),
    "num_eve_ant": (1, 64),
    "num_eves": (1, 64),
    "blocklength": BLOCKLENGTHS,
    "num_bob_ant": (1, MAX_BOB_ANTENNAS),
    "num_streams": (1, MAX_BOB_ANTENNAS),
    "num_secret_bits": (1, 1e9),
}
_OPTIONAL = ("power_fraction", "num_secret_bits")
# The fields that a `SinrLink` has no use for.
_PLAIN: dict[str, Any] = {"num_tx_ant": 1, "num_bob_ant": 1, "num_eve_ant": 1, "num_streams": 1}
_PLAIN |= {"snr_bob_db": 0, "snr_eve_db": 0, "power_fraction": None}
_PROBABILITIES = {"max_leakage": (1e-9, 1.0), "max_error": (1e-9, 0.5)}


@stored_as("WiretapLink")
@dataclass(frozen=True, kw_only=True)
class WiretapLink:
    """The problem to solve: the antennas, SNRs, packet length and limits of Alice, Bob and Eve.

    Alice's transmit power is 1. A link is frozen, so use `dataclasses.replace` for a changed copy.
    A value outside its range raises `ValueError`.

    Attributes:
        num_tx_ant: Alice's antennas M, 1 to 256. With one there is no artificial noise.
        num_eve_ant: Eve's antennas M_e, 1 to 64.
        snr_bob_db: Bob's mean SNR per antenna Γ_b, −30 to 60 dB.
        snr_eve_db: Eve's mean SNR per antenna Γ_e, −30 to 60 dB, or `inf` for a noiseless Eve.
        blocklength: Complex channel uses n in a block, 20 to 1e6. Each has a symbol of each stream.
        max_leakage: Limit δ on the probability that a transmitted block leaks to Eve, 1e-9 to 1.
            That is the short-packet form of secrecy outage, and not mutual information.
        max_error: Limit ε on the probability that Bob fails to decode a transmitted block, 1e-9
            to 0.5. The default, 0.5, only asks that the rate is within his capacity.
        leakage_model: How the redundancy rate is chosen. "exact" keeps the leakage probability
            within δ, and "proven" the mean of `secrecy_bound` over Eve's fading. "linearized" and
            "asymptotic" are the paper's approximations, which may leak more.
        num_eves: Eves K who do not cooperate, 1 to 64; the strongest counts. Eves who do
            cooperate are one Eve with all their antennas.
        power_fraction: Fixes the share φ of the power that carries the signal, 1e-6 to 1, for every
            design. 1 is the usual baseline without artificial noise. `None` optimizes it.
            A function with a `power_fraction` argument of its own goes by that argument.
        num_bob_ant: Bob's antennas Nb, 1 to 16.
        num_streams: The streams S that Alice sends at once, at most min(Nb, M). Rates are summed
            over them. More than one needs a design from `layers.calibrate`.
        num_secret_bits: The size k of a fixed message, 1 to 1e9. Every transmitted block then
            carries just that many, and a design has the least `loss` in place of the most
            throughput. `None` lets the design choose the rates.

    >>> WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=200,
    ...             max_leakage=0.01).no_bob
    0.1
    """

    num_tx_ant: int
    num_eve_ant: int = 1
    snr_bob_db: float
    snr_eve_db: float
    blocklength: int
    max_leakage: float
    max_error: float = 0.5
    leakage_model: str = "exact"
    num_eves: int = 1
    power_fraction: float | None = None
    num_bob_ant: int = 1
    num_streams: int = 1
    num_secret_bits: int | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value = check_field(field.name, getattr(self, field.name))
            object.__setattr__(self, field.name, value)
        check_streams(self.num_streams, self.num_bob_ant, self.num_tx_ant)
        # Unset, it is the class's default, so that `vars(link)` has no None, which TOML lacks.
        for name in _OPTIONAL:
            if getattr(self, name) is None:
                object.__delattr__(self, name)

    @staticmethod
    def for_sinrs(
        *,
        blocklength: int,
        max_leakage: float,
        max_error: float = 0.5,
        leakage_model: str = "exact",
        num_eves: int = 1,
        num_secret_bits: int | None = None,
    ) -> "WiretapLink":
        """A link without antennas or SNRs, for a system of your own that gives its SINRs.

        The arguments are the fields of those names. It goes to `WiretapChannel.from_sinrs` and
        `calibrate`, and with their results to `SecureLink` or `CodedLink`.

        >>> WiretapLink.for_sinrs(blocklength=200, max_leakage=0.01).max_error
        0.5
        """
        return SinrLink(
            **_PLAIN,
            blocklength=blocklength,
            max_leakage=max_leakage,
            max_error=max_error,
            leakage_model=leakage_model,
            num_eves=num_eves,
            num_secret_bits=num_secret_bits,
        )

    @property
    def no_bob(self) -> float:
        """Bob's noise variance 1/Γ_b."""
        return 10 ** (-self.snr_bob_db / 10)

    @property
    def no_eve(self) -> float:
        """Eve's noise variance 1/Γ_e; 0 when she is noiseless."""
        return 10 ** (-self.snr_eve_db / 10)


@stored_as("SinrLink")
@dataclass(frozen=True, kw_only=True, repr=False)
class SinrLink(WiretapLink):
    """What `for_sinrs` gives. To the formulas it has single antennas and a noise variance of 1."""

    def __post_init__(self) -> None:
        for name, value in _PLAIN.items():
            if getattr(self, name) != value:
                raise check.InputError(
                    f"a link from for_sinrs has no {name}, got {getattr(self, name)!r}; change the "
                    "SINRs instead"
                )
        super().__post_init__()

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in vars(self).items() if name not in _PLAIN)
        return f"WiretapLink.for_sinrs({', '.join(given)})"


@dataclass(frozen=True, kw_only=True)
class UsersLink(WiretapLink):
    """What `with_users` gives: to the channels' code, a downlink's users are one Bob's antennas."""

    def __post_init__(self) -> None:
        """All else was checked, and there may be more users than a Bob has antennas."""


def with_users(link: WiretapLink, num_users: object) -> UsersLink:
    """The link whose channels are those of a downlink to this many users."""
    for name in ("num_bob_ant", "num_streams"):
        if (count := getattr(check_link(link), name)) > 1:
            raise check.InputError(
                f"a downlink does not work with several antennas at a user, so {name} must be 1, "
                f"got {count}"
            )
    given: dict[str, Any] = vars(link) | {"num_bob_ant": check_num_users(num_users)}
    return UsersLink(**given)


def check_num_users(value: object) -> int:
    return check.integer("num_users", value, 1, MAX_USERS)


def bobs_receivers(link: WiretapLink) -> tuple[int, int]:
    """The receivers of a Sionna model that make up `h_bob`, and the antennas of each."""
    return (link.num_bob_ant, 1) if isinstance(link, UsersLink) else (1, link.num_bob_ant)


def fixed_split(link: WiretapLink) -> float | None:
    """The power fraction, if there is none to choose. Artificial noise needs a spare antenna."""
    return link.power_fraction or (1.0 if link.num_tx_ant == link.num_streams else None)


def message_rate(link: WiretapLink) -> float:
    """The secrecy rate k/n of a fixed message; 0 without one."""
    return (link.num_secret_bits or 0) / link.blocklength


def secret_in_words(link: WiretapLink) -> str:
    """The least that a block must carry to be sent."""
    return f"num_secret_bits = {link.num_secret_bits}" if link.num_secret_bits else "a secret bit"


def num_symbols(link: WiretapLink) -> int:
    """The symbols of one codeword, on all streams."""
    return link.blocklength * link.num_streams


def check_num_streams(value: object) -> int:
    return check.integer("num_streams", value, *_COUNTS["num_streams"])


def check_streams(num_streams: int, num_bob_ant: int, num_tx_ant: int) -> None:
    if num_streams > min(num_bob_ant, num_tx_ant):
        raise check.InputError(
            f"num_streams must be at most num_bob_ant = {num_bob_ant} and num_tx_ant = "
            f"{num_tx_ant}, got {num_streams}"
        )


def check_spread(blocklength: int, num_subcarriers: int) -> None:
    """Raise unless each subcarrier gets the same number of symbols."""
    if not num_subcarriers or blocklength % num_subcarriers:
        nearest = max(round(blocklength / max(num_subcarriers, 1)), 1) * num_subcarriers
        raise check.InputError(
            f"blocklength = {blocklength} must be a multiple of the number of subcarriers, "
            f"{num_subcarriers}, so that each carries the same share; the nearest is {nearest}"
        )


def check_one_stream(link: WiretapLink) -> WiretapLink:
    """Return `link` if the formulas for independent Rayleigh fading cover it, or raise."""
    if check_link(link).num_streams > 1:
        raise check.InputError(
            f"the exact design and its formulas are for one stream, got num_streams = "
            f"{link.num_streams}; make a design with layers.calibrate(link, channel), and pass it "
            "as design=. A scenario does that by itself"
        )
    return link


def check_field(name: str, value: object) -> int | float | str | None:
    """Return the normal form of one field of `WiretapLink`, or raise."""
    if (value := check.plain(name, value)) is None and name in _OPTIONAL:
        return None
    if name in _COUNTS:
        return check.integer(name, value, *_COUNTS[name])
    if name in _PROBABILITIES:
        hint = ""
        if isinstance(value, Real) and 1 < value <= 100:  # type: ignore[operator]
            hint = f"; it is a probability, not a percentage: write {value / 100:g} for {value:g}%"
        return check.real(name, value, *_PROBABILITIES[name], hint)
    if name == "leakage_model":
        return check.choice(name, value, LEAKAGE_MODELS)
    if name == "power_fraction":
        return check.real(name, value, 1e-6, 1)
    if name == "snr_bob_db":
        return check.real(name, value, *SNRS_DB)
    if isinstance(value, Real) and value == math.inf:
        return math.inf
    return check.real(name, value, *SNRS_DB, " (inf, for a noiseless Eve, is allowed too)")


def to_json(value: object) -> object:
    """A field's value as JSON can hold it: the infinite SNR of a noiseless Eve becomes "inf"."""
    return "inf" if value == math.inf else value


def link_data(link: WiretapLink) -> dict[str, object]:
    """The link as JSON data."""
    data = {name: to_json(value) for name, value in vars(link).items()}
    return data | {"for_sinrs": True} if isinstance(link, SinrLink) else data


def link_identity(link: WiretapLink) -> dict[str, object]:
    """What seeds and stored designs are named by. Format 2 had no fields for Bob's antennas."""
    later = ("num_bob_ant", "num_streams")
    return {name: x for name, x in vars(link).items() if x != 1 or name not in later}


def link_from_data(data: Mapping[str, Any]) -> WiretapLink:
    """The link that `link_data` wrote, in this release or an earlier one."""
    given = {**data, "snr_eve_db": float(data["snr_eve_db"])}
    return (SinrLink if given.pop("for_sinrs", False) else WiretapLink)(**given)


def check_link(link: object, takes_sinrs: bool = False) -> WiretapLink:
    """Return `link` if it is a `WiretapLink`, and one from `for_sinrs` only where that works."""
    if isinstance(link, SinrLink) and not takes_sinrs:
        raise check.InputError(
            "a link from for_sinrs cannot be used here. Give it to WiretapChannel.from_sinrs and "
            "to calibrate, and then to SecureLink or CodedLink with that channel= and design="
        )
    if not isinstance(link, WiretapLink):
        raise check.InputError(f"link must be a WiretapLink, got {link!r}")
    return link


def check_same_kind(name: str, made_for: WiretapLink, link: WiretapLink) -> None:
    """Raise if just one of the two comes from `for_sinrs`. `name` is what has the first."""
    if isinstance(made_for, SinrLink) != isinstance(link, SinrLink):
        raise check.InputError(
            f"{name} and link must both come from SINRs or neither, got a {name} for "
            f"{made_for!r:.60}... and {link!r:.60}..."
        )


def check_same_link(made_for: WiretapLink, link: WiretapLink) -> None:
    """Raise unless a design that was `made_for` one link can run on the other."""
    check_same_kind("design", made_for, link)
    for name in (field.name for field in fields(link)):
        if (value := getattr(made_for, name)) != getattr(link, name):
            raise check.InputError(
                f"design was made for another link, with {name} = {value!r} in place of "
                f"{getattr(link, name)!r}; calibrate this one"
            )


def check_same_channel(made_for: WiretapLink, link: WiretapLink) -> None:
    """Raise unless a channel that was `made_for` one link has the other's sizes; warn of SNRs."""
    check_same_kind("channel", made_for, link)
    for name in CHANNEL_SIZES:
        if getattr(made_for, name) != getattr(link, name):
            raise check.InputError(
                f"{name} of channel must be the link's, {getattr(link, name)}, "
                f"got {getattr(made_for, name)}"
            )
    for name in ("snr_bob_db", "snr_eve_db"):
        if getattr(made_for, name) != getattr(link, name):
            warnings.warn(
                f"channel was made for a link with {name} = {getattr(made_for, name):g}, but "
                f"gives only the fading, and is run at this link's {getattr(link, name):g}; "
                "make both from the link that you mean",
                stacklevel=4,
            )
