"""How many draws the calibration of a downlink needs, and how many it can hold."""

from dataclasses import dataclass

from ..calibration import budget
from ..link import MAX_USERS, WiretapLink

_KEPT_BYTES = 2**29  # of SINRs; if all users' would take more, the draws are gone through again
_MOST_BLOCKS, _MOST_TURNS = 2 * 10**6, 4  # by default: in all, and over the draws for one user


@dataclass(frozen=True)
class Sizes:
    """What a downlink's budget of draws depends on."""

    link: WiretapLink
    num_users: int
    other_users: str
    num_subcarriers: int

    @property
    def num_listeners(self) -> int:
        """The listeners whose SINRs are kept for each packet."""
        others = {"curious": self.num_users, "colluding": 1, "trusted": 0}[self.other_users]
        return 1 if self.num_subcarriers == 1 else self.link.num_eves + others

    @property
    def users_link(self) -> WiretapLink:
        """The link of one user's calibration from SINRs."""
        names = "blocklength", "max_leakage", "max_error", "leakage_model", "num_secret_bits"
        limits = {name: getattr(self.link, name) for name in names}
        return WiretapLink.for_sinrs(**limits, num_eves=min(self.num_listeners, MAX_USERS))

    @property
    def served_share(self) -> float:
        """The most of the users that a block serves."""
        return min(self.link.num_tx_ant / self.num_users, 1.0)

    def users_confidence(self, confidence: float) -> float:
        """The confidence of each user's certificate, so that all hold together at this one."""
        return 1 - (1 - confidence) / self.num_users

    def usual_blocks(self, confidence: float, is_slow: bool) -> int:
        """More than for one user, where the users have to take turns."""
        usual = budget.usual_blocks(self.link, self.users_confidence(confidence), is_slow)
        return budget.round_up(
            max(min(usual / max(self.served_share, 1 / _MOST_TURNS), _MOST_BLOCKS), usual)
        )

    def most_blocks(self, is_coded: bool) -> int:
        return budget.most_blocks(self.users_link, self.num_subcarriers, is_coded)

    def users_at_a_time(self, count: int) -> int:
        size = 4 * ((1 + self.num_listeners) * self.num_subcarriers + 2)
        return max(int(_KEPT_BYTES / (size * count * self.served_share)), 1)
