"""The effect of a simulated intervention, from CausalPy, which has to be installed."""

import causalpy as cp
import numpy as np
import pandas as pd

import arviz_cv as azcv

rng = np.random.default_rng(0)
data = pd.DataFrame({"x": rng.uniform(-1, 1, 80)})
data["treated"] = data["x"] >= 0
data["y"] = rng.normal(1 + 0.5 * data["x"] + 0.4 * data["treated"], 0.3)

regression = cp.pymc_models.LinearRegression(sample_kwargs={"cores": 1, "random_seed": 1})
result = cp.RegressionDiscontinuity(
    data, formula="y ~ 1 + x + treated", model=regression, treatment_threshold=0
)
table = azcv.summary(result.idata, result.model, var_names="beta", ci_prob=0.9)
print(table)
