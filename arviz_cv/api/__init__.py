"""The public functions, one to a file, and the pipeline that they share."""
