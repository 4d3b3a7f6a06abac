"""Where positions and gradients come from: the trace, the sampler, the model, or the user."""
