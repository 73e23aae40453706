"""A whole link in which Eve's rare good channels are drawn often, and weighted back."""

from typing import Any, NamedTuple

from ..backend.active import xp
from ..backend.inputs import check_batch_size
from ..backend.protocol import Size, Tensor
from ..channels.importance import Proposal
from ..common import checks as check
from ..design import estimates
from ..design.outcome import Outcome
from ..design.rayleigh import RayleighPolicy
from ..link import SCHEMES, WiretapLink, check_link
from ..theory.beam import gain
from ..theory.decoding import codeword_margin, normal_cdf
from ..theory.eigenbeams import eigenbeams
from ..theory.intervals import Estimate
from ..theory.reception import strongest
from .base import Block, saveable
from .eavesdropper import MMSEEavesdropper


class WeightedOutcome(NamedTuple):
    """The blocks of an `ImportanceLink`.

    Attributes:
        outcome: As from `SecureLink`. Alice's and Bob's fields need no weight; Eve's mean nothing
            without it.
        weight: From 0 to 10, [B]. The mean of `weight * outcome.leakage` over the transmitted
            blocks estimates the leakage without bias.

    >>> link = WiretapLink(num_tx_ant=4, snr_bob_db=10, snr_eve_db=0, blocklength=200,
    ...                    max_leakage=1e-6)
    >>> outcome, weight = ImportanceLink(link)(10)
    >>> tuple(weight.shape)
    (10,)
    """

    outcome: Outcome
    weight: Tensor

    @property
    def throughput(self) -> Estimate:
        """As for `Outcome`."""
        return self.outcome.throughput

    @property
    def mean_leakage(self) -> Estimate | None:
        """As for `Outcome`, with the weights."""
        return estimates.mean_leakage(self.outcome, self.weight)

    def __repr__(self) -> str:
        return estimates.describe(self)


class UnweightedOutcome(Outcome):
    """The `outcome` of a `WeightedOutcome`, in which Eve is far luckier than she really is."""

    @property
    def mean_leakage(self) -> Estimate | None:
        raise check.InputError("mean_leakage needs the weights: read it off the WeightedOutcome")

    def __repr__(self) -> str:
        return f"Outcome with {', '.join(self._fields)}, of which Eve's need their weights"


@saveable
class ImportanceLink(Block):
    """`SecureLink` with importance sampling of Eve's channel, to confirm a leakage down to 1e-9.

    It is for independent Rayleigh fading that Alice knows exactly, at the link's own SNRs and with
    one stream. Eve's channel matrices are drawn in double precision and go through
    `MMSEEavesdropper`.

    Args:
        link: The link to design for.
        scheme: "adaptive" or "nonadaptive".

    Call arguments:
        batch_size: The number of fading blocks B.

    Returns:
        A `WeightedOutcome`.

    >>> link = WiretapLink(num_tx_ant=4, snr_bob_db=30, snr_eve_db=0, blocklength=200,
    ...                    max_leakage=1e-9)
    >>> round(1e9 * ImportanceLink(link)(100_000).mean_leakage.mean, 1)
    1.0
    """

    _eve: MMSEEavesdropper

    def __init__(self, link: WiretapLink, scheme: str = "adaptive", **kwargs: Any) -> None:
        for name in sorted(kwargs.keys() & {"channel", "design"}):
            raise check.InputError(
                f"ImportanceLink takes no {name}: its weights hold only for the independent "
                "Rayleigh fading that it draws itself; use SecureLink"
            )
        super().__init__(**kwargs)
        self._link, self._scheme = check_link(link), check.choice("scheme", scheme, SCHEMES)
        self._policy = RayleighPolicy(link, self._scheme)
        self._proposal = Proposal(link, self._policy)
        # Not a sublayer, or PyTorch's `.float()` would take her double precision away.
        object.__setattr__(self, "_eve", MMSEEavesdropper(precision="double", device=self.device))

    def call(self, batch_size: Size) -> WeightedOutcome:
        link, size = self._link, check_batch_size(batch_size)
        h_bob = self._context.complex_normal([size, link.num_bob_ant, link.num_tx_ant])
        beam = eigenbeams(h_bob, 1, xp)  # which is all that Eve's SINR depends on
        gains = gain(xp.matmul_adjoint(h_bob, beam), xp)
        allocation = self._policy.at_gain(gains, xp=xp)
        on, _, phi, rate, redundancy = allocation
        exact = xp.double(beam), xp.double(phi)
        h_eve, weight = self._proposal.draw(*exact, size, self._eve._context, xp)
        sinr_eve = strongest(self._eve.sinr(h_eve, *exact, link.no_eve), xp)
        sinr_bob = phi * gains / link.no_bob

        def decodes(sinr: Tensor, rate: Tensor) -> Tensor:
            z = codeword_margin(sinr[:, None], link.blocklength, xp.cast(rate, sinr), xp=xp)
            return xp.cast(normal_cdf(z, xp), phi) * xp.cast(on, phi)

        chances = decodes(sinr_bob, rate + redundancy), decodes(sinr_eve, redundancy)
        outcome = UnweightedOutcome(allocation, sinr_bob, xp.cast(sinr_eve, phi), *chances)
        return WeightedOutcome(outcome, xp.cast(weight, phi))

    def _place(self, precision: str, device: object) -> None:
        super()._place(precision, device)
        self._eve._place("double", device)

    def _arguments(self) -> dict[str, object]:
        return {"link": self._link, "scheme": self._scheme}
