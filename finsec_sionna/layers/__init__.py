"""Keras layers that work like Sionna blocks, on Sionna 1 (TensorFlow) and Sionna 2 (PyTorch).

Importing this package loads Keras on the framework of the installed Sionna.

Every layer also takes `precision`, "single" or "double", and on Sionna 2 `device`. By default they
are those of `sionna.phy.config` when the layer is made, and both can be read as attributes.
`Allocation` and `load_design` of the main namespace can be imported from here too.
"""

# ruff: noqa: E402
from .. import backend as _backend

_backend.load()  # before anything imports Keras

from ..calibration.calibrate import calibrate
from ..calibration.leakage_map import leakage_map
from ..calibration.result.design import CalibratedDesign
from ..channels.shapes import Channels, InformedChannels
from ..channels.sinrs import Sinrs
from ..coding.audit import audit
from ..coding.chain import CodedOutcome
from ..coding.packets import PacketHeader
from ..design.allocation import Allocation
from ..design.base import load_design
from ..design.outcome import Outcome
from ..downlink.design import DownlinkDesign
from ..transmission import Beams
from ..zones.zone import EveZone
from .channel import WiretapChannel
from .coded_link import CodedLink
from .decoding_success import DecodingSuccess
from .downlink import Downlink
from .downlink_channel import DownlinkChannel
from .downlink_optimizer import DownlinkOptimizer
from .downlink_precoder import DownlinkPrecoder
from .eavesdropper import MMSEEavesdropper
from .importance_link import ImportanceLink, WeightedOutcome
from .layered_ldpc_decoder import LayeredLDPCDecoder
from .legitimate_receiver import LegitimateReceiver
from .matched_beamformer import MatchedBeamformer
from .ofdm_precoder import OFDMANPrecoder
from .optimal_eavesdropper import OptimalEavesdropper
from .optimizer import SecrecyOptimizer
from .packet_decoder import PacketDecoder
from .packet_encoder import PacketEncoder
from .precoder import ANPrecoder
from .secrecy_rate import SecrecyRate
from .secure_link import SecureLink
from .sionna_model import SionnaModel
from .steered_beamformer import SteeredBeamformer
from .wiretap_decoder import WiretapDecoder
from .wiretap_encoder import WiretapEncoder

__all__ = [
    "ANPrecoder",
    "Allocation",
    "Beams",
    "CalibratedDesign",
    "Channels",
    "CodedLink",
    "CodedOutcome",
    "DecodingSuccess",
    "Downlink",
    "DownlinkChannel",
    "DownlinkDesign",
    "DownlinkOptimizer",
    "DownlinkPrecoder",
    "EveZone",
    "ImportanceLink",
    "InformedChannels",
    "LayeredLDPCDecoder",
    "LegitimateReceiver",
    "MMSEEavesdropper",
    "MatchedBeamformer",
    "OFDMANPrecoder",
    "OptimalEavesdropper",
    "Outcome",
    "PacketDecoder",
    "PacketEncoder",
    "PacketHeader",
    "SecrecyOptimizer",
    "SecrecyRate",
    "SecureLink",
    "Sinrs",
    "SionnaModel",
    "SteeredBeamformer",
    "WeightedOutcome",
    "WiretapChannel",
    "WiretapDecoder",
    "WiretapEncoder",
    "audit",
    "calibrate",
    "leakage_map",
    "load_design",
]
