"""Running jobs here or on a Dask cluster."""
