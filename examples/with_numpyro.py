"""A NumPyro run, corrected with NumPyro's own potential. The posterior of rate is Gamma(14, 4)."""

import arviz as az
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import initialize_model

import arviz_cv as azcv


def model(counts):
    rate = numpyro.sample("rate", dist.Gamma(2, 1))
    numpyro.sample("counts", dist.Poisson(rate), obs=counts)


if __name__ == "__main__":
    numpyro.enable_x64()
    key, counts = jax.random.PRNGKey(1), np.array([3, 5, 4])
    mcmc = MCMC(
        NUTS(model),
        num_warmup=500,
        num_samples=1000,
        num_chains=2,
        chain_method="sequential",
        progress_bar=False,
    )
    mcmc.run(key, counts, extra_fields=("z.rate", "potential_energy"))
    potential = initialize_model(key, model, model_args=(counts,)).potential_fn

    trace = az.from_numpyro(mcmc)
    azcv.add_gradients(
        trace,
        position={"rate": mcmc.get_extra_fields(group_by_chain=True)["z.rate"]},  # unconstrained
        gradient=jax.jit(jax.grad(lambda z: -potential(z))),
    )
    print(azcv.summary(trace))
