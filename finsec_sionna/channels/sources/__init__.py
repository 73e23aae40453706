"""Where draws come from: Sionna's channels, functions, stored rows and SINRs."""
