"""From a scenario file to its checked points."""
