"""Short-packet physical-layer security for Sionna.

This namespace designs links with NumPy and SciPy, and loads neither Keras nor Sionna. The other
public namespaces are `finsec_sionna.layers`, `finsec_sionna.paper` and `finsec_sionna.campaign`.
"""

from .beamforming import certified as _certified  # noqa: F401, so that `load_design` knows it
from .calibration.result import design as _design  # noqa: F401, likewise
from .calibration.result import sinr_design as _sinr_design  # noqa: F401, likewise
from .design import eve_estimate as _eve_estimate  # noqa: F401, likewise
from .design.allocation import Allocation
from .design.base import load_design
from .design.optimize import Design, optimize
from .design.searches import optimize_blocklength, optimize_power
from .downlink import design as _downlink_design  # noqa: F401, likewise
from .downlink import listeners as _listeners  # noqa: F401, likewise
from .link import WiretapLink
from .theory.decoding import capacity, dispersion, success_probability
from .theory.leakage import leakage_probability, redundancy_rate
from .theory.leaked_bits import leaked_bits_bound
from .theory.secrecy_bound import secrecy_bound
from .theory.secrecy_rate import secrecy_rate, secure_error_probability
from .zones import worst_places as _worst_places  # noqa: F401, likewise

__version__ = "0.5.0"

__all__ = [
    "Allocation",
    "Design",
    "WiretapLink",
    "capacity",
    "dispersion",
    "leakage_probability",
    "leaked_bits_bound",
    "load_design",
    "optimize",
    "optimize_blocklength",
    "optimize_power",
    "redundancy_rate",
    "secrecy_bound",
    "secrecy_rate",
    "secure_error_probability",
    "success_probability",
]
