"""Correcting a CmdStan run from its diagnostic files. It needs CmdStanPy and CmdStan."""

import inspect
import tempfile
from pathlib import Path

import arviz as az
import cmdstanpy
import numpy as np
import pandas as pd

import arviz_cv as azcv

PROGRAM = """
data { array[4] int counts; }
parameters { simplex[4] share; }
model { share ~ dirichlet(rep_vector(2, 4)); counts ~ multinomial(share); }
"""


def corrected(fit):
    """A diagnostic file has each draw's unconstrained position, momentum and minus its gradient."""
    paths = getattr(fit, "runset", fit).diagnostic_files  # CmdStanPy 2 has no runset
    files = [pd.read_csv(path, comment="#") for path in paths]
    idata = az.from_cmdstanpy(fit)
    kept = idata["posterior"].sizes["draw"]  # any warm-up comes first
    names = [name[2:] for name in files[0].columns[-(len(files[0].columns) - 7) // 3 :]]
    position = np.array([file[names][-kept:] for file in files])
    gradient = -np.array([file[[f"g_{name}" for name in names]][-kept:] for file in files])
    azcv.add_gradients(idata, position=position, gradient=gradient)
    return azcv.add_control_variates(idata)


source = Path(tempfile.mkdtemp()) / "shares.stan"
source.write_text(PROGRAM)
model, counts = cmdstanpy.CmdStanModel(stan_file=source), np.array([12, 5, 2, 1])
recent = "save_diagnostics" in inspect.signature(model.sample).parameters  # CmdStanPy 2
options = {"save_diagnostics" if recent else "save_latent_dynamics": True, "sig_figs": 12}

print("exact:", (counts + 2) / (counts + 2).sum())
for more in ({}, {"save_warmup": True, "thin": 3}):
    fit = model.sample({"counts": counts}, seed=1, show_progress=False, **options, **more)
    print(azcv.summary(corrected(fit)))
