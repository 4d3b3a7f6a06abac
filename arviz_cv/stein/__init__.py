"""Control variates on a chain: Stein's and the martingales, fitted by ESVM (`fitting.esvm`)."""
