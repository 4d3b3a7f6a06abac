"""``sample_stats``, and what this package's step methods and `simulate_sde` leave there."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from arviz_cv.errors import ControlVariateError
from arviz_cv.sample.sample import Array, Sample
from arviz_cv.sample.transitions import Scheme, transitions
from arviz_cv.store.container import Trace, group
from arviz_cv.store.draws import SAMPLE_DIMS, aligned
from arviz_cv.store.lazy import compute, make_sample

_REPLAYED = {"position", "drift", "kick", "noise", "step_size", "accepted", "acceptance_rate"}


_PYMC_NAMES = {"model_logp": "lp", "mean_tree_accept": "acceptance_rate"}
_OTHER_NAMES = {
    "divergent": "diverging",
    "divergent__": "diverging",
    "is_divergent": "diverging",
    "lp__": "lp",
}


def _usual_names(data: xr.Dataset) -> xr.Dataset:
    """As ``pm.sample`` names and stacks statistics, where a ``ZarrTrace`` numbers its samplers."""
    found: dict[str, dict[int, xr.DataArray]] = {}
    for name, values in data.data_vars.items():
        if numbered := re.fullmatch(r"sampler_(\d+)__(.+)", str(name)):
            found.setdefault(_PYMC_NAMES.get(numbered[2], numbered[2]), {})[int(numbered[1])] = (
                values
            )
    for name, parts in found.items():
        each = [parts[number] for number in sorted(parts)]
        each = each if all(values.ndim == 2 for values in each) else each[:1]
        data = data.assign({name: each[0] if len(each) == 1 else xr.concat(each, f"{name}_dim_0")})
    return data.assign(
        {new: data[old] for old, new in _OTHER_NAMES.items() if old in data and new not in data}
    )


@dataclass(frozen=True)
class SamplerStats:
    """The sampler's statistics, matched to the posterior's draws."""

    data: xr.Dataset

    @classmethod
    def of(cls, idata: Trace, posterior: xr.Dataset) -> "SamplerStats":
        """Empty if the trace has none for these draws."""
        data = aligned(group(idata, "sample_stats"), posterior)
        return cls(
            xr.Dataset() if data is None else _usual_names(data).transpose(*SAMPLE_DIMS, ...)
        )

    def log_density(self, seen: Any) -> Array | None:
        """On some draws, with chain and draw flattened, if a usable one was recorded.

        Of a compound step only the last records one. ``HamiltonianMC`` records its proposal's,
        so that is NaN here unless the proposal was accepted. Its sign may be either.
        """
        for name in ("lp", "logp"):
            if name not in self.data or self.data[name].ndim > 3:
                continue
            recorded = self._of_last_step(name, seen).astype(float)
            kept = np.ones(len(recorded), dtype=bool)
            if "path_length" in self.data and "accepted" in self.data:
                kept = self._of_last_step("accepted", seen) > 0
            usable = recorded[kept]
            if len(usable) > len(recorded) / 5 and np.isfinite(usable).all() and np.ptp(usable) > 0:
                return np.where(kept, recorded, np.nan)
        return None

    @property
    def every_log_density(self) -> Any:
        """(chain, draw), from one of our steps or from nutpie, if it is there."""
        return next((self[name] for name in ("lp", "logp") if name in self.data), None)

    def _of_last_step(self, name: str, seen: Any) -> Array:
        values = compute(self[name][seen])[0]
        return values.reshape(*values.shape[:2], -1)[..., -1].ravel()

    @property
    def schemes(self) -> list[Scheme]:
        """Those of our schemes that had a hand in the chain, alone or under their own prefix."""
        names = [n for n in map(str, self.data) if n.endswith("scheme")]
        ours = [self[name][:, 0] for name in names if name[:-6] + "kick" in self.data]
        return [Scheme(code) for code in sorted({c for v in compute(*ours) for c in v.flat})]

    @property
    def has_nutpie_gradient(self) -> bool:
        """Whether nutpie was asked to store its positions and gradients."""
        names = ("unconstrained_draw", "gradient")
        if not all(name in self.data and self.data[name].ndim == 3 for name in names):
            return False
        return all(np.isfinite(compute(self[name][:, 0])[0]).all() for name in names)

    @property
    def unadjusted(self) -> Scheme | None:
        """A scheme whose law differs from its target, if one was used."""
        return next((scheme for scheme in self.schemes if not scheme.adjusted), None)

    @property
    def alone(self) -> bool:
        """Whether one of our schemes made every move."""
        alone = self.data.get("alone")
        return bool(self.schemes and alone is not None and alone.ndim == 2 and alone.all())

    @property
    def has_gradient(self) -> bool:
        """Whether ``position`` and ``gradient`` are those of the draws."""
        return self.alone and "gradient" in self.data

    @property
    def piecewise(self) -> bool:
        """Whether the model had branches, so that only it can tell if its density jumps."""
        return bool(self.data["piecewise"][0, 0])

    @property
    def weights(self) -> Array | None:
        """The steps over their mean, for an unadjusted chain whose steps decrease."""
        if not (self.alone and self.unadjusted):
            return None
        steps = self["step_size"].astype(float)
        falling = (np.diff(steps, axis=1) < 0).all()
        return steps / float(steps.mean()) if falling else None

    def __getitem__(self, name: str) -> Any:
        """One statistic, as an array."""
        return self.data[name].data

    def transitions(self, seed: int) -> Sample:
        """The proposal made from each draw, or an error that says why there is none."""
        if not self.schemes:
            raise ControlVariateError(
                "The trace has no recorded noise, which martingale control variates need. Sample "
                'with step=MALA(), ULA() or RWM() and keep sample_stats, or use method="esvm".'
            )
        if not self.alone:
            raise ControlVariateError(
                "The chain came from a compound step, so the recorded noise explains only part "
                'of each move. Give one step method all the variables, or use method="esvm".'
            )
        if Scheme.SGLD in self.schemes:
            raise ControlVariateError(
                'The noise of SGLD\'s minibatches is not recorded. Use method="esvm".'
            )
        held = [name for name in (*_REPLAYED, "diffusion") if name in self.data]
        if "lp" in self.data and "accepted" in self.data:
            held.append("lp")
        return make_sample(*transitions({n: self[n].astype(float, copy=False) for n in held}, seed))
