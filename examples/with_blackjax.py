"""A BlackJAX run, corrected with the log density that it sampled: rate is Gamma(14, 4)."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

import arviz_cv as azcv


def log_density(z):
    return 14 * z["log_rate"] - 4 * jnp.exp(z["log_rate"])


def chain(key):
    adaptation = blackjax.window_adaptation(blackjax.nuts, log_density)
    (start, tuned), _ = adaptation.run(key, {"log_rate": 1.0}, 300)
    step = blackjax.nuts(log_density, **tuned).step
    keys = jax.random.split(jax.random.fold_in(key, 1), 1000)
    return jax.lax.scan(lambda state, key: (step(key, state)[0],) * 2, start, keys)[1]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    states = jax.vmap(chain)(jax.random.split(jax.random.key(1), 4))

    rate = ("chain", "draw"), np.exp(states.position["log_rate"])
    trace = xr.DataTree.from_dict({"posterior": xr.Dataset({"rate": rate})})
    azcv.add_gradients(trace, position=states.position, gradient=states.logdensity_grad)
    print(azcv.summary(trace))
