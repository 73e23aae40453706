"""Optimizers: a link in, a design out. Private: `finsec_sionna` exports them."""
