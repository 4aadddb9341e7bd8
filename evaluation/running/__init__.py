"""A request becomes episodes: entries, workers, pools and Dask."""
