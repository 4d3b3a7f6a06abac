"""Rules that turn control variates into coefficients."""
