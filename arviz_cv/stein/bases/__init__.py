"""Columns with mean zero, one kind to a file."""
