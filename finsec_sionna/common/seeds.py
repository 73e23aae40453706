"""Names and seeds that depend on some data and on nothing else."""

import hashlib
import json


def digest(data: object) -> str:
    """A name for JSON data."""
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


def derive_seed(data: object) -> int:
    """A 63-bit seed for JSON data."""
    return int(digest(data)[:16], 16) >> 1
