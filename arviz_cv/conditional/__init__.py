"""The latent variables z given the hyperparameters t: on a lattice, or as a normal."""
