"""The two kinds of trace, labels, the stored groups, and Dask."""
