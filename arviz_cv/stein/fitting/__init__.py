"""Rules that turn columns into coefficients."""
