"""Input checks, files, locks, progress bars and seeds: what knows nothing of radio. Private."""
