"""The shape of the posterior away from the draws, learned from its gradient alone."""
