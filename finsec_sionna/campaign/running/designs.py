"""Making the one design of a point. Importing this loads Sionna."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import cast

from ...backend.active import xp
from ...backend.protocol import Context
from ...calibration.draws import Draws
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
from ...downlink.calibration import calibrate_downlink
from ..scenario.point import Point
from ..store.batches import Prediction, StoredDesign
from ..store.versions import versions


def make_design(point: Point, file_rows: FileRows | None, progress: bool) -> StoredDesign:
    link, context, codes = point.drawn_link, xp.Context("single"), None
    scale = unit_power_scale(point.channel, link) if point.channel.is_3gpp else 1.0
    if family := point.family:
        codes = CodeSet(family, point.downlink.users_link if point.downlink else link, context)
    stream = "calibration", point.seed
    spills = cautions(point.channel, link, stream, scale)
    for caution in spills:
        warnings.warn(caution, stacklevel=1)
    design: BaseDesign
    if point.calibration_blocks and point.confidence:
        seed = point.seed_for("calibration")
        request = Request(
            scheme=point.scheme,
            confidence=point.confidence,
            seed=seed,
            progress=progress,
            menu=Menu(codes, None, progress),
            beamformer=point.beamformer,
        )

        def draws(count: int = point.calibration_blocks) -> Draws:
            sampler = named_sampler(point.channel, link, stream, 0, scale, file_rows)
            return draws_of(replace(sampler, cautions=tuple(spills)), link, count, seed)

        design = _calibrated(point, draws, request, context)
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


def _calibrated(
    point: Point, draws: Callable[[], Draws], request: Request, context: Context
) -> BaseDesign:
    if point.downlink:
        downlink = calibrate_downlink(point.downlink, draws, request, context)
        return replace(downlink, independent_rows=point.independent_rows)
    design, needed = calibrate_draws(draws(), request)
    if needed:  # which must not end a sweep whose other points are sound
        warnings.warn(
            f"at snr_bob_db = {point.link.snr_bob_db:g}, nothing is sent for want of draws: "
            f"{design.reason}; raise calibration_blocks",
            stacklevel=1,
        )
    return replace(design, independent_rows=point.independent_rows)


def _prediction(design: BaseDesign) -> Prediction:
    figures = design._prediction()
    if figures["threshold"] == math.inf:
        figures["threshold"] = None
    return Prediction(
        **figures,
        transmit_probability=design.transmit_probability,
        throughput=design.throughput,
        leaked_bits_bound=design.leaked_bits_bound,
        loss=design.loss,
        loss_interval=design.loss_interval,
        max_rate=design._max_rate() if design.throughput else 0.0,
        reason=design.reason,
    )
