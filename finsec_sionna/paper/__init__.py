"""The solutions of Zheng, Wang, Ng and Yuan, "Physical-Layer Security in the Finite Blocklength
Regime over Fading Channels", with their slips corrected.

They are plain functions of single numbers, for reading beside the paper. To design a link, use
`optimize`. Their arguments mean the same throughout:

- `link` is a `WiretapLink`. Its `max_error` is taken as 0.5, and its own power fraction is ignored.
  The functions for the power split need M ≥ 2, M_e = 1 and `leakage_model="asymptotic"`.
- `secrecy_rate` R_s, `redundancy_rate` R_e and every throughput are in bits per channel use.
- `snr` is Bob's linear SNR in one block, and `gain` is ‖h_bob‖².
- `power_fraction` is the share φ of the power on Bob's beam, and `blocklength` n is in symbols.
"""

from .adaptive import adaptive_secrecy_rate, secrecy_rate_lower_bound, switch_snr
from .limits import (
    high_snr_secrecy_rate,
    high_snr_throughput,
    lambert_secrecy_rate,
    noiseless_power_fraction,
)
from .nonadaptive import (
    nonadaptive_optimum,
    nonadaptive_power_fraction,
    nonadaptive_secrecy_rate,
    nonadaptive_threshold,
    nonadaptive_throughput,
)
from .split import (
    Solution,
    alternating_optimization,
    full_power_gain,
    normalized_eve_threshold,
    optimal_power_fraction,
)

__all__ = [
    "Solution",
    "adaptive_secrecy_rate",
    "alternating_optimization",
    "full_power_gain",
    "high_snr_secrecy_rate",
    "high_snr_throughput",
    "lambert_secrecy_rate",
    "noiseless_power_fraction",
    "nonadaptive_optimum",
    "nonadaptive_power_fraction",
    "nonadaptive_secrecy_rate",
    "nonadaptive_threshold",
    "nonadaptive_throughput",
    "normalized_eve_threshold",
    "optimal_power_fraction",
    "secrecy_rate_lower_bound",
    "switch_snr",
]
