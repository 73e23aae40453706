"""What happens to a block: its beams, what each receiver hears of them, and the verdict.

Calibration and every simulator go the same way, so what is certified is what runs:

    beams = beamformer.beams_for(blocks.estimates())
    sinrs = hear(link, blocks, beams, power_fraction)
    verdict = judge(link, sinrs, secrecy_rate, redundancy_rate, modulation)

Other packages import from here only. Which short cut or solver serves a link is decided within.
"""

# ruff: noqa: F401
from .beamformers import (
    NEEDS_EVE_ESTIMATE,
    Beamformer,
    InformedSteering,
    Matched,
    Steering,
    WithoutBeams,
)
from .blocks import AnyBlocks, Blocks, SinrBlocks, joined, repeated
from .grid import Grid
from .mmse import resolvable
from .places import PlaceForms, beam_forms
from .precoding import Beams, Covariance, Expectations, Precoding, from_beams
from .reception import (
    LINKS_NOISE,
    MIN_NO_BOB,
    Heard,
    Noise,
    effective_gain,
    eves_sinrs,
    fused_policy,
    fused_with_solver,
    hear,
    may_be_noiseless,
    sinrs_at,
)
from .streams import Arrival, predicted_modes
from .symbols import equalize, equalize_by_estimate, precode, receive
from .unrolled import solve
from .verdict import Verdict, eves_modulation, judge, proven_bound
