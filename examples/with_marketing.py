"""Each channel's return on spend from a short run of PyMC-Marketing 1, which must be installed."""

import numpy as np
import pandas as pd
from pymc_marketing.mmm import MMM, GeometricAdstock, LogisticSaturation

import arviz_cv as azcv

CHANNELS = ["tv", "search", "social"]


def fitted(seed):
    """The default model on 130 simulated weeks, with two chains of 500 draws."""
    rng = np.random.default_rng(0)
    spend = rng.gamma([2, 6, 1.5], size=(130, 3)) * (rng.random((130, 3)) < [0.5, 1, 1])
    weeks = pd.DataFrame(spend, columns=CHANNELS)
    lagged = np.stack([weeks.shift(lag, fill_value=0) / weeks.max() for lag in range(6)], axis=-1)
    memory = np.c_[[0.5, 0.15, 0.3]] ** np.arange(6)
    effects = np.tanh([1.5, 1.5, 1] * (lagged * memory).sum(-1) / memory.sum(-1))
    sales = pd.Series(rng.normal(63 + effects @ [28, 15, 8], 2.3), name="y")
    weeks["date"] = pd.date_range("2022-01-03", periods=130, freq="W-MON")
    mmm = MMM(
        date_column="date",
        channel_columns=CHANNELS,
        adstock=GeometricAdstock(l_max=6),
        saturation=LogisticSaturation(),
    )
    mmm.fit(weeks, sales, chains=2, draws=500, cores=1, random_seed=seed, progressbar=False)
    return mmm


def return_on_spend(trace):
    data = trace["constant_data"]
    sales = trace["posterior"]["channel_contribution"].sum("date") * data["target_scale"]
    return (sales / data["channel_data"].sum("date")).rename("return")


if __name__ == "__main__":
    mmm = fitted(seed=1)
    print(azcv.summary(mmm.idata, mmm, values=return_on_spend, ci_prob=0.9))

    better = MMM.load_from_idata(azcv.resample(mmm.idata, mmm))
    print(better.summary.roas(frequency="all_time"))
