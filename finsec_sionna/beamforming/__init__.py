"""Users' own beamformers: calling and checking them, and holding them as they were certified."""
