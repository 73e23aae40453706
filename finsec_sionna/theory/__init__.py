"""Formulas, in NumPy and SciPy. Private: `finsec_sionna` and `finsec_sionna.paper` export them."""
