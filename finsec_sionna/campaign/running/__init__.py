"""Making designs and simulating batches, until a folder is complete."""
