"""Random numbers on PyTorch: seeds of any length, and draws inside `torch.compile`."""

import numpy as np
import torch
from sionna.phy import config

_MERSENNE_WORDS = slice(3, 627)  # where the CPU generator's state has them, as 64-bit numbers


def seed_fully(generator: torch.Generator, seed: int) -> None:
    """`manual_seed`, but with every bit: the CPU generator would keep only 32 of them."""
    generator.manual_seed(seed)
    if generator.device.type == "cpu":
        state = generator.get_state()
        words = np.random.SeedSequence(seed).generate_state(624)
        state.numpy().view(np.uint64)[_MERSENNE_WORDS] = words
        generator.set_state(state)


@torch.library.custom_op("finsec_sionna::draw", mutates_args=["out"])
def draw(out: torch.Tensor, high: int) -> None:
    """Fill `out` with uniform whole numbers below `high`, or with N(0, ½) if that is 0.

    Compiled, Sionna's blocks fall back on PyTorch's global generator, which repeats the stream of
    Sionna's own: noise from one would be a copy of a channel from the other. So this operation,
    which no compiler looks into, draws from a third stream that Sionna's generator seeds.
    """
    parent, child = config.torch_rng(str(out.device)), torch.Generator(out.device)
    seed_fully(child, int(torch.randint(2**62, (), generator=parent, device=out.device)))
    if high:
        out.random_(high, generator=child)
    else:
        out.normal_(0, 0.5**0.5, generator=child)
