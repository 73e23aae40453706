"""Making the one design of a point. Importing this loads Sionna."""

import math
import warnings
from dataclasses import replace
from typing import cast

import numpy as np

from ...backend.active import xp
from ...backend.protocol import Tensor
from ...calibration.design import CalibratedCodedDesign, CalibratedDesign
from ...calibration.draws import Draws
from ...calibration.run import calibrate_draws
from ...channels.samples import select
from ...channels.tr38901 import unit_power_scale
from ...coding.code_set import CodeSet
from ...coding.design import CodedDesign
from ...common.checks import Array
from ...common.records import to_data
from ...common.seeds import derive_seed, digest
from ...design.optimize import Design, optimize
from ...theory.bob import gains_above
from ...theory.reception import Blocks
from ..scenario.point import Point
from ..store.batches import Prediction, StoredDesign
from ..store.versions import versions
from .draws import draw


def make_design(point: Point, file_rows: Blocks[Array] | None, progress: bool) -> StoredDesign:
    link, context, codes = point.link, xp.Context("single"), None
    scale = unit_power_scale(point.channel, link) if point.channel.is_3gpp else 1.0
    if family := point.family:
        codes = CodeSet(family, link, context)
    design: Design | CodedDesign | CalibratedDesign
    if point.calibration_blocks and point.confidence:
        seed = derive_seed([*point.identity, "calibration"])

        def read(rows: range) -> Blocks[Tensor]:
            stored = file_rows and select(file_rows, slice(rows.start, rows.stop))
            return draw(point, "calibration", rows, scale, stored)

        draws = Draws(
            link=link,
            read=read,
            count=point.calibration_blocks,
            num_subcarriers=point.num_subcarriers,
            context=context,
            seed=seed,
            is_slow=point.channel.is_3gpp,
        )
        design, needed = calibrate_draws(
            draws, point.scheme, point.confidence, seed, progress, codes, point.beamformer
        )
        design = replace(design, independent_rows=point.independent_rows)
        if needed:  # which must not end a sweep whose other points are sound
            warnings.warn(
                f"at snr_bob_db = {link.snr_bob_db:g}, nothing is sent for want of draws: "
                f"{design.reason}; raise calibration_blocks",
                stacklevel=1,
            )
    elif codes:
        design = codes.rayleigh_design(point.scheme, None, progress)
    else:
        design = optimize(link, point.scheme)
    data = cast(dict[str, object], to_data(design))
    return StoredDesign(
        design=data,
        scale=scale,
        digest=digest([data, scale]),
        prediction=_prediction(design),
        versions=versions(),
    )


def _prediction(design: Design | CodedDesign | CalibratedDesign) -> Prediction:
    if isinstance(design, CalibratedDesign):
        threshold = design._policy.least_threshold
        names = "leakage_high", "error_high", "throughput_interval", "leakage_interval"
        figures = {name: getattr(design, name) for name in names}
    else:
        threshold, figures = design.threshold, {"worst_leakage": design.worst_leakage}
    return Prediction(
        threshold=None if threshold == math.inf else threshold,
        transmit_probability=design.transmit_probability,
        throughput=design.throughput,
        leakage=design.leakage,
        max_rate=_max_rate(design) if design.throughput else 0.0,
        reason=design.reason,
        secrecy_bound=design.secrecy_bound,
        **figures,
    )


def _max_rate(design: Design | CodedDesign | CalibratedDesign) -> float:
    if isinstance(design, CodedDesign | CalibratedCodedDesign):
        return max(code.num_info_bits for code in design.codes) / design.link.blocklength
    if isinstance(design, CalibratedDesign):
        return design._policy.top_rate
    # The last node is a gain that fewer than one in 1e10 transmissions exceed.
    gains, _ = gains_above(design.link, design.threshold, 2)
    return float(np.max(design.allocate(gains).secrecy_rate, initial=0))
