"""The optimizer as a layer."""

from typing import Any

from .. import _checks as check
from ..design.allocation import Allocation
from ..design.policy import allocate
from ..link import SCHEMES, WiretapLink, check_link
from ..theory.beam import gain
from .base import Block, Inputs, Tensor, saveable, xp
from .channel import link_inputs


@saveable
class SecrecyOptimizer(Block):
    """Sets the on-off threshold, power split and rates of every block, as `optimize` does.

    It reads tables inside the graph, and rounds to the safe side: each transmitted block meets
    `max_leakage` and `max_error` in either precision. The rates carry gradients to `h_bob`.

    Args:
        link: The link to design for.
        scheme: "adaptive" or "nonadaptive".

    Call arguments:
        h_bob: [B, 1, M].
        no_bob, no_eve: Noise variances that replace the link's, each a number or [B]. The first
            call with `no_eve` takes some seconds to build tables for −40 to 100 dB.

    Returns:
        An `Allocation` of tensors [B].
    """

    def __init__(self, link: WiretapLink, scheme: str = "adaptive", **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._link, self._scheme = check_link(link), check.choice("scheme", scheme, SCHEMES)

    def call(self, h_bob: Tensor, no_bob: Any = None, no_eve: Any = None) -> Allocation:
        inputs = link_inputs(self._context, self._link)
        h_bob = inputs.complex("h_bob", h_bob, "B", 1, "M")

        def run(h_bob: Tensor, no_bob: Any, no_eve: Any) -> Allocation:
            return allocate(self._link, self._scheme, gain(h_bob), no_bob, no_eve, xp)

        return xp.fused(run)(h_bob, *optional_noise(inputs, no_bob, no_eve))

    def _arguments(self) -> dict[str, Any]:
        return {"link": self._link, "scheme": self._scheme}


def optional_noise(inputs: Inputs, no_bob: Any, no_eve: Any) -> list[Any]:
    """Both noise variances, checked. `None` stays `None`."""
    given = {"no_bob": no_bob, "no_eve": no_eve}
    return [None if no is None else inputs.per_block(name, no) for name, no in given.items()]
