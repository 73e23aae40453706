"""A whole link in which Eve's rare good channels are drawn often, and weighted back."""

from typing import Any, NamedTuple

from ..backend.active import xp
from ..backend.inputs import check_batch_size
from ..backend.protocol import Size, Tensor
from ..channels.importance.proposal import Proposal
from ..common import checks as check
from ..design import estimates
from ..design.allocation import Allocation, mean_gain
from ..design.outcome import Outcome, outcome_of
from ..design.rayleigh import RayleighPolicy
from ..link import SCHEMES, WiretapLink, check_link
from ..theory.intervals import Estimate
from ..transmission import Blocks, hear
from .base import BaseLayer, saveable


class WeightedOutcome(NamedTuple):
    """The blocks of an `ImportanceLink`.

    Attributes:
        outcome: An `Outcome`. Alice's and Bob's fields need no weight; Eve's mean nothing without
            it.
        weight: Each block's weight, from 0 to 10, [B]. The mean of `weight * outcome.leakage` over
            the transmitted blocks estimates the leakage without bias.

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
        """An `Estimate` of the secret bits per channel use, over all blocks."""
        return self.outcome.throughput

    @property
    def loss(self) -> Estimate:
        """An `Estimate` of the share of packets that Alice holds back or Bob fails to decode.

        Bob's channel is drawn plainly, so a rare loss needs many blocks.
        """
        return self.outcome.loss

    @property
    def mean_leakage(self) -> Estimate | None:
        """A weighted `Estimate` of the leakage over the transmitted blocks; `None` without any."""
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
class ImportanceLink(BaseLayer):
    """`SecureLink` with importance sampling of Eve's channel, to confirm a leakage down to 1e-9.

    It is for independent Rayleigh fading that Alice knows exactly, at the link's own SNRs and with
    one stream. Eve's channel matrices are drawn in double precision, and then heard and judged as
    those of a `SecureLink` are.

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
        self._exact = xp.Context("double", self.device)

    def call(self, batch_size: Size) -> WeightedOutcome:
        link, size = self._link, check_batch_size(batch_size)
        drawn = self._context.complex_normal([size, 1, link.num_bob_ant, link.num_tx_ant])
        h_bob, like = xp.double(drawn), xp.real(drawn)
        beams = self._policy.beamformer(h_bob, xp).with_gains(xp)
        allocation = self._policy.at_gain(xp.cast(mean_gain(beams, xp), like), xp=xp)
        exact = Allocation(allocation.transmit, *map(xp.double, allocation[1:]))
        beam, phi = beams.signal_rows(xp)[:, 0], exact.power_fraction
        h_eve, weight = self._proposal.draw(beam, phi, size, self._exact, xp)
        sinrs = hear(link, Blocks(bob=h_bob, eves=h_eve[:, :, None]), beams, phi, xp)
        _, *figures = outcome_of(link, exact, sinrs, xp)[0]
        outcome = UnweightedOutcome(allocation, *(xp.cast(x, like) for x in figures))
        return WeightedOutcome(outcome, xp.cast(weight, like))

    def _place(self, precision: str, device: object) -> None:
        super()._place(precision, device)
        self._exact = xp.Context("double", device)

    def _arguments(self) -> dict[str, object]:
        return {"link": self._link, "scheme": self._scheme}
