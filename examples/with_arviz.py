"""ArviZ's own plots, with corrected estimates in place of those that it would compute."""

import arviz as az
import pymc as pm

import arviz_cv as azcv

with pm.Model() as model:
    pm.Poisson("counts", pm.Exponential("rate", 1, shape=3), observed=[0, 2, 7])
    idata = azcv.add_control_variates(pm.sample(chains=4, cores=1, random_seed=1))


def interval(prob):
    ends = azcv.quantile(idata, [(1 - prob) / 2, (1 + prob) / 2]).sel(summary="value", drop=True)
    return ends.rename(quantile="ci_bound").assign_coords(ci_bound=["lower", "upper"])


means = idata["cv_stats"].to_dataset().sel(summary="mean", drop=True)
curves = azcv.density(idata, model).sel(summary=["x", "value"])
curves = curves.rename(summary="plot_axis", point="kde_dim").assign_coords(plot_axis=["x", "y"])
curves = curves.map(lambda curve: curve.assign_attrs(kind="kde"))

stats = {"dist": curves, "point_estimate": means, "credible_interval": interval(0.89)}
densities = az.plot_dist(idata, kind="kde", stats=stats)
stats = {"point_estimate": means, "trunk": interval(0.5), "twig": interval(0.89)}
forest = az.plot_forest(idata, combined=True, stats=stats)
