"""Making the one design of a point. Importing this loads Sionna."""

import math
import warnings
from dataclasses import replace
from typing import cast

from ...backend.active import xp
from ...calibration.fitting.plan import Menu
from ...calibration.run import Request, calibrate_draws
from ...calibration.sampling import draws_of
from ...channels.named.draws import named_sampler
from ...channels.named.files import FileRows
from ...channels.named.tr38901 import cautions, unit_power_scale
from ...coding.code_set import CodeSet
from ...common.records import to_data
from ...common.seeds import digest
from ...design.base import BaseDesign
from ...design.optimize import optimize
from ..scenario.point import Point
from ..store.batches import Prediction, StoredDesign
from ..store.versions import versions


def make_design(point: Point, file_rows: FileRows | None, progress: bool) -> StoredDesign:
    link, context, codes = point.link, xp.Context("single"), None
    scale = unit_power_scale(point.channel, link) if point.channel.is_3gpp else 1.0
    if family := point.family:
        codes = CodeSet(family, link, context)
    stream = "calibration", point.seed
    spills = cautions(point.channel, link, stream, scale)
    for caution in spills:
        warnings.warn(caution, stacklevel=1)
    design: BaseDesign
    if point.calibration_blocks and point.confidence:
        seed = point.seed_for("calibration")
        sampler = named_sampler(point.channel, link, stream, 0, scale, file_rows)
        request = Request(
            scheme=point.scheme,
            confidence=point.confidence,
            seed=seed,
            progress=progress,
            menu=Menu(codes, None, progress),
            beamformer=point.beamformer,
        )
        draws = draws_of(
            replace(sampler, cautions=tuple(spills)), link, point.calibration_blocks, seed
        )
        design, needed = calibrate_draws(draws, request)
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


def _prediction(design: BaseDesign) -> Prediction:
    figures = design._prediction()
    if figures["threshold"] == math.inf:
        figures["threshold"] = None
    return Prediction(
        **figures,
        transmit_probability=design.transmit_probability,
        throughput=design.throughput,
        loss=design.loss,
        loss_interval=design.loss_interval,
        max_rate=design._max_rate() if design.throughput else 0.0,
        reason=design.reason,
    )
