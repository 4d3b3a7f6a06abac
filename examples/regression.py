"""How strongly did IBM's monthly return follow the S&P 500? The prices ship with Matplotlib."""

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.cbook import get_sample_data

import arviz_cv as azcv


def build():
    path = get_sample_data("Stocks.csv", asfileobj=False)
    prices = pd.read_csv(path, comment="#")[["IBM", "^GSPC"]].dropna()
    ibm, market = 100 * np.diff(np.log(prices), axis=0).T
    with pm.Model() as model:
        alpha = pm.Normal("alpha", 0, 2)
        beta = pm.Normal("beta", 1, 1)
        sigma = pm.HalfNormal("sigma", 10)
        pm.StudentT("ibm", nu=4, mu=alpha + beta * market, sigma=sigma, observed=ibm)
    return model


if __name__ == "__main__":
    with build():
        idata = pm.sample(chains=4, random_seed=1)
        azcv.add_control_variates(idata)
    print(azcv.summary(idata))
