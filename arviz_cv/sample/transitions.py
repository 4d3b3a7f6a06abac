"""The record that a chain keeps of its noise, and the transitions that it describes.

Draw l was proposed as x[l - 1] + h[l] drift[l - 1] + kick[l], with kick = √h R noise.
"""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any

import numpy as np

from arviz_cv.errors import ControlVariateError
from arviz_cv.sample.sample import Array, Rows


class Scheme(IntEnum):
    """What made a chain. The numbers are stored in traces, so they never change."""

    ULA = 1
    MALA = 2
    RWM = 3
    SGLD = 4
    EULER = 5

    @property
    def adjusted(self) -> bool:
        """Whether proposals can be rejected, which leaves the target exactly invariant."""
        return self in (Scheme.MALA, Scheme.RWM)


def transitions(record: Mapping[str, Any], seed: int) -> tuple[dict[str, Any], dict[str, Array]]:
    """The fields and constants of a sample that holds the proposal made from each draw.

    A chain's last draw made none, so it gets fresh noise and the chain's mean acceptance. A record
    that does not replay is refused, and one that is lazy stays so.
    """
    x = record["position"]
    step = record["step_size"][..., None]
    noise = record["noise"]
    drift = record.get("drift", np.zeros_like(x))
    move = step[:, 1:] * drift[:, :-1] + record["kick"][:, 1:]
    taken = np.where(record["accepted"][:, 1:, None], move, 0) if "accepted" in record else move
    if not _close(x[:, :-1] + taken, x[:, 1:], _typical(record["kick"])):
        raise ControlVariateError(
            "The recorded noise does not lead from each draw to the next, as happens when a "
            "chain is thinned or reordered. Martingale control variates need every draw: use "
            'the whole chain (dropping its start is fine), or method="esvm".'
        )

    def following(field: Array, last: Array) -> Array:
        return np.concatenate([field[:, 1:], last], axis=1)

    ahead = following(step, step[:, -1:])
    fields = {
        "position": x,
        "centre": x + ahead * drift,
        "amplitude": np.sqrt(ahead[..., 0]),
        "noise": following(noise, np.random.default_rng(seed).normal(size=noise[:, :1].shape)),
    }
    if "lp" in record:
        fields["log_density"] = record["lp"]
    if "acceptance_rate" in record:
        rate = record["acceptance_rate"]
        fields["acceptance"] = following(rate, np.asarray(rate.mean(1, keepdims=True)))
    if "diffusion" in record:
        return fields | {"local_root": record["diffusion"]}, {}
    return fields, {"root": _roots(noise, record["kick"] / np.sqrt(step))}


def _roots(noise: Array, kicks: Array) -> Array:
    """Each chain's R: (chain, d) if all are diagonal, or else (chain, d, noise)."""
    scale = _typical(kicks)
    first = np.s_[:, : 2000 + 2 * noise.shape[2]]
    z = np.asarray(noise[first])
    k = np.asarray(kicks[first])
    if noise.shape == kicks.shape:
        diagonal = (z * k).sum(1) / (z * z).sum(1)
        if _close(noise * diagonal[:, None], kicks, scale):
            return diagonal
    roots = np.stack([np.linalg.lstsq(*pair)[0] for pair in zip(z, k, strict=True)])
    if noise.shape[1] <= noise.shape[2] or not _close(noise @ roots, kicks, scale):
        raise ControlVariateError(
            "The preconditioner cannot be read from the chain: it changes along the way, or "
            "there are fewer draws than parameters. Leave out the tuning draws, or draw more."
        )
    return roots.swapaxes(1, 2)


def _typical(kicks: Any) -> Array:
    return np.asarray(np.abs(kicks).mean((0, 1)))


def _close(found: Array, wanted: Array, scale: Array) -> bool:
    return bool((np.abs(found - wanted) <= 1e-4 * scale + 1e-6 * np.abs(wanted)).all())


def proposal(rows: Rows) -> Array:
    """The point proposed from each draw, (draw, coordinate)."""
    noise = rows["noise"]
    if "local_root" in rows:
        kick = np.einsum("nij,nj->ni", rows["local_root"], noise)
    else:
        kick = noise * rows["root"] if rows["root"].ndim == 1 else noise @ rows["root"].T
    return rows["centre"] + rows["amplitude"][:, None] * kick


def proposal_covariance(rows: Rows, forward: Array) -> Array:
    """The covariance of each proposal after a linear map: (d, d, draw), or (d, d, 1)."""
    forward = np.diag(forward) if forward.ndim == 1 else forward
    root = rows["local_root"] if "local_root" in rows else rows["root"]
    root = forward * root if root.ndim == 1 else forward @ root
    covariance = np.moveaxis(np.array(root @ root.swapaxes(-1, -2), ndmin=3), 0, -1)
    step = rows["amplitude"] ** 2
    return covariance * (step[:1] if np.ptp(step) == 0 else step)
