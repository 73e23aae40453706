"""Resource grids: their pilots, Bob's estimator, and the times at which a channel is read."""
