"""Families of columns with mean zero, one to a file."""
