"""Importance sampling of Eve's channel on Rayleigh fading."""
