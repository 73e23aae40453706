"""Simulating one piece, here or on a cluster's worker. The layers load on first use."""

import importlib
import math
import os
import sys
import threading
from functools import cache, lru_cache
from typing import Any

import numpy as np

from .. import backend
from ..design.optimize import optimize
from ..link import WiretapLink
from ..theory.bob import gains_above
from .folder import versions
from .pieces import Counts, Piece, Prediction, Task

_generator_lock = threading.Lock()  # a worker's threads share Sionna's generator
_versions = cache(versions)


def simulate(task: Task, progress: bool = False) -> Piece:
    point = task.point
    with _generator_lock:
        xp = _backend()
        model, graph, prediction = _model(point.link, point.scheme, point.code, progress)
        # Compiling costs about as much as eight eager pieces, or far more if Eve has many antennas.
        # The task alone decides, so that the rounding is the same on every worker.
        if point.code == "ideal" and point.link.num_eve_ant <= 8 and task.number >= 8:
            model = graph
        with xp.Context("single").seeded(task.seed):
            outcome = model(task.num_blocks)

    def read(tensor: Any) -> Any:
        return xp.to_numpy(tensor).astype(float)

    sent, leakage = read(outcome.allocation.transmit), read(outcome.leakage)
    if point.code == "ideal":
        delivered = read(outcome.allocation.secrecy_rate) * read(outcome.success)
        failed = wrong = bits = np.zeros(0)
    else:
        bits, wrong = read(outcome.num_secret_bits), read(outcome.bit_errors_eve)
        failed = read(outcome.bit_errors_bob) > 0
        delivered = bits * ~failed / point.link.blocklength
    counts = Counts(
        num_blocks=task.num_blocks,
        num_transmitted=int(sent.sum()),
        throughput_sum=delivered.sum(),
        throughput_squares=np.square(delivered).sum(),
        leakage_sum=leakage.sum(),
        leakage_squares=np.square(leakage).sum(),
        block_errors_bob=int(failed.sum()),
        bit_errors_eve=int(wrong.sum()),
        num_secret_bits=int(bits.sum()),
    )
    return Piece(counts=counts, prediction=prediction, versions=_versions())


@lru_cache(maxsize=4)
def _model(
    link: WiretapLink, scheme: str, code: str, progress: bool
) -> tuple[Any, Any, Prediction]:
    layers = _load_quietly()
    design: Any
    if code == "ideal":
        model, design = layers.SecureLink(link, scheme, precision="single"), optimize(link, scheme)
        # The last node is a gain that fewer than one in 1e10 transmissions exceed.
        gains, _ = gains_above(link.num_tx_ant, design.threshold, 2)
        max_rate = np.max(design.allocate(gains).secrecy_rate, initial=0)
    else:
        model = layers.CodedLink(link, scheme, code, precision="single", progress=progress)
        design = model.design
        most = max((c.num_info_bits for c in design.codes), default=0)
        max_rate = most / link.blocklength if design.throughput else 0
    graph = _backend().compiled(model)
    return (
        model,
        graph,
        Prediction(
            threshold=None if design.threshold == math.inf else design.threshold,
            transmit_probability=design.transmit_probability,
            throughput=design.throughput,
            leakage=design.leakage,
            worst_leakage=design.worst_leakage,
            max_rate=max_rate,
            reason=design.reason,
        ),
    )


def _backend() -> Any:
    _load_quietly()
    return backend.load()


@cache
def _load_quietly() -> Any:
    """Import the layers with standard error closed to the notices that TensorFlow's C++ prints."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    sys.stderr.flush()
    saved = os.dup(2)
    try:
        with open(os.devnull, "wb") as sink:
            os.dup2(sink.fileno(), 2)
            layers = importlib.import_module("finsec_sionna.layers")
            backend.load().Context("single")  # looks for devices
        return layers
    finally:
        os.dup2(saved, 2)
        os.close(saved)
