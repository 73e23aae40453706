"""Keras layers that work like Sionna blocks, on Sionna 1 (TensorFlow) and Sionna 2 (PyTorch).

Importing this package loads Keras on the framework of the installed Sionna.
"""

# ruff: noqa: E402
from .. import backend as _backend

_backend.load()  # before anything imports Keras

from ..design.allocation import Allocation
from .channel import WiretapChannel
from .coded_link import CodedLink, CodedOutcome
from .decoding_success import DecodingSuccess
from .optimizer import SecrecyOptimizer
from .precoder import ANPrecoder
from .receivers import LegitimateReceiver, MMSEEavesdropper
from .secure_link import Outcome, SecureLink
from .wiretap_code import WiretapDecoder, WiretapEncoder

__all__ = [
    "ANPrecoder",
    "Allocation",
    "CodedLink",
    "CodedOutcome",
    "DecodingSuccess",
    "LegitimateReceiver",
    "MMSEEavesdropper",
    "Outcome",
    "SecrecyOptimizer",
    "SecureLink",
    "WiretapChannel",
    "WiretapDecoder",
    "WiretapEncoder",
]
