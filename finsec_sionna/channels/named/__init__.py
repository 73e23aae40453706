"""The channels that a scenario can name: Sionna's models, and files."""
