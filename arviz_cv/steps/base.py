"""What our step methods share: PyMC's protocol, tuning, and the record of each transition."""

import zlib
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from arviz_cv.errors import ControlVariateError, require_between, require_choice
from arviz_cv.model.density import value_and_gradient
from arviz_cv.model.internals import Step, minibatches
from arviz_cv.model.switches import Switches
from arviz_cv.model.variables import free_variables
from arviz_cv.sample.sample import Array
from arviz_cv.sample.transitions import Scheme
from arviz_cv.steps.adaptation import Adaptation
from arviz_cv.steps.kernels import Metric, State

Point = dict[str, Array]

JITTERS = np.geomspace(0.01, 10, 200)
"""The widths, on the unconstrained scale, within which a bad start is moved in turn."""


class RecordingStep(Step):
    """A subclass supplies `_move`, which makes one transition and says what drove it."""

    _scheme: ClassVar[Scheme]
    _state: State | None
    _held: Point
    _begun: bool
    """Whether the chain has been at a point with a density and a gradient."""
    _iteration: int
    _adaptation: Adaptation
    _memory: Any
    """Anything else that a subclass carries from step to step."""

    def __new__(cls, vars: Any = None, **options: Any) -> Any:
        """With ``blocked=False``, PyMC makes a compound of one step for each variable."""
        model = pm.modelcontext(options.get("model"))
        return super().__new__(cls, _continuous(vars, model), **options)

    def __init__(
        self,
        vars: Any = None,
        *,
        step_size: float | None = None,
        preconditioner: Any = "auto",
        model: pm.Model | None = None,
        rng: Any = None,
        blocked: bool = True,
        compile_kwargs: dict[str, Any] | None = None,
        initial_point: Point | None = None,
    ) -> None:
        model = pm.modelcontext(model)
        self.vars = _continuous(vars, model)
        point = initial_point or model.initial_point(0)
        self._shapes = {v.name: point[v.name].shape for v in self.vars}
        edges = np.cumsum([0, *(point[name].size for name in self._shapes)]).tolist()
        self._places = dict(zip(self._shapes, map(slice, edges, edges[1:]), strict=False))
        self._dimension = edges[-1]
        self._dtype = self.vars[0].dtype
        self._others = [v.name for v in model.value_vars if v not in self.vars]

        if step_size is not None:
            require_between("step_size", step_size)
        self._step_size = step_size
        self._form = None
        self._metric = Metric(np.ones(self._dimension))
        if isinstance(preconditioner, str):
            require_choice("preconditioner", preconditioner, ["auto", "diag", "full"])
            self._form = None if step_size and preconditioner == "auto" else preconditioner
        else:
            self._metric = Metric.given(preconditioner, self._dimension)

        self._compile(model, point, compile_kwargs or {})
        self._branches = None if self._scheme == Scheme.RWM else _Branches(model, point)
        self._piecewise: bool | None = None
        self._declare_stats(_prefix(self._scheme, self.vars, model) if self._others else "")
        self.rng = get_random_generator(rng)
        self.reset_tuning()

    def _compile(self, model: pm.Model, point: Point, options: dict[str, Any]) -> None:
        if minibatches(model):
            raise ControlVariateError(
                f"The model uses pm.Minibatch, so {self._scheme.name} has no exact density to "
                "work with. Use SGLD, or build the model on all the data."
            )
        options = options | ({"compute_grads": False} if self._scheme == Scheme.RWM else {})
        self._function = value_and_gradient(model, point, grad_vars=self.vars, **options)

    def _declare_stats(self, prefix: str) -> None:
        """A step that leaves some variables to others puts its own name before each statistic."""
        vectors = ["position", "noise", "kick"]
        scalars = {"step_size": float, "alone": bool, "scheme": int}
        if self._scheme != Scheme.RWM:
            scalars["piecewise"] = bool
            vectors += ["gradient", "drift"]
        if self._scheme != Scheme.SGLD and not self._others:
            scalars["model_logp"] = float
        if self._scheme.adjusted:
            scalars |= {"uniform": float, "accepted": bool, "acceptance_rate": float}
        self._names = {name: prefix + name for name in (*scalars, *vectors)}
        if "tune" in pm.Metropolis.stats_dtypes_shapes:  # older PyMC asks it of all steps or none
            scalars["tune"] = bool
            self._names["tune"] = "tune"
        named = {self._names[name]: kind for name, kind in scalars.items()}
        self._declare(named, [self._names[name] for name in vectors], self._dimension)

    def _evaluate(self, x: Array) -> State:
        x = x.astype(self._dtype, copy=False)
        logp, *gradient = self._function(x)
        return State(x, float(logp), np.array(gradient[0], float) if gradient else np.zeros(len(x)))

    @abstractmethod
    def _move(self, state: State) -> tuple[State, dict[str, Any]]:
        """One transition, and its statistics."""

    @abstractmethod
    def _start(self) -> tuple[float, float]:
        """A first step for tuning, and the acceptance rate to aim for."""

    def _left(self, x: Array, evaluate: Callable[[Array], State]) -> State:
        """The start, or a point near it if it is bad. PyMC jitters none for a given step."""
        first = evaluate(x)
        for width in () if first.sound else JITTERS:
            if (moved := evaluate(x + self.rng.uniform(-width, width, len(x)))).sound:
                return moved
        if first.sound or (self._others and self.tune):  # another step may mend its own variables
            return first
        fault = "a gradient that is not finite" if np.isfinite(first.logp) else "no density"
        raise ControlVariateError(
            f"The chain's starting point has {fault}, and {self._scheme.name} found no better one "
            "near it. Pass other initvals, and see model.debug()."
        )

    def _begin(self, x: Array) -> State:
        """The first state of a chain."""
        return self._left(x, self._evaluate)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one transition. PyMC calls this."""
        x = np.concatenate([point[name].ravel() for name in self._shapes])
        if len(x) != self._dimension:
            raise ControlVariateError(
                f"The shapes of {list(self._shapes)} have changed. Make a new step method."
            )
        held = {name: np.array(point[name]) for name in self._others}
        if held:  # copies of this step share the function, and a saved state does not restore it
            self._function.set_extra_values(held)
        if self._piecewise is None:
            self._piecewise = self._branches is not None and self._branches.can_flip(point)
        state = self._state
        unmoved = state is not None and (state.position == x).all()
        same = unmoved and all(np.array_equal(v, self._held[k]) for k, v in held.items())
        alone = not held and (unmoved or state is None)
        with np.errstate(all="ignore"):
            if state is None or not self._begun:
                state = self._begin(x)
                self._begun = state.sound
            elif not same:
                state = self._evaluate(x)
            self._held = held
            state, stats = self._move(state) if self._begun else (state, self._waiting)
        if self.tune and self._begun:
            self._adaptation.update(state, stats.get("acceptance_rate", 1.0))
        self._state = state
        self._iteration = self._iteration + 1

        stats = {"position": state.position, "model_logp": state.logp, "alone": alone} | stats
        stats |= {"scheme": self._scheme.value, "piecewise": self._piecewise, "tune": self.tune}
        stats = {self._names[k]: v for k, v in stats.items() if k in self._names}
        moved = {
            k: state.position[p].reshape(self._shapes[k]).copy() for k, p in self._places.items()
        }
        return point | moved, [stats]

    @property
    def _waiting(self) -> dict[str, Any]:
        """The statistics of a step that stays where there is no density."""
        none = dict.fromkeys(("noise", "kick", "gradient", "drift"), np.zeros(self._dimension))
        stayed = {"uniform": 1.0, "accepted": False, "acceptance_rate": 0.0}
        return none | stayed | {"step_size": self._adaptation.step}

    def reset_tuning(self) -> None:
        """Forget the previous chain. One step object serves many chains, and many runs."""
        first, target = self._start()
        self.tune = True
        self._iteration = 0
        self._begun = False
        self._piecewise = None
        self._memory = None
        self._state = None
        self._held = {}
        self._adaptation = Adaptation(
            self._step_size or first, self._metric, None if self._step_size else target, self._form
        )

    def stop_tuning(self) -> None:
        """Freeze the step and the preconditioner."""
        if self._adaptation.target or self._adaptation.form:
            self._adaptation.freeze()
        self.tune = False


def _continuous(vars: Any, model: pm.Model) -> list[Any]:
    free_variables(model)
    chosen = (
        model.continuous_value_vars if vars is None else get_value_vars_from_user_vars(vars, model)
    )
    if discrete := [v.name for v in chosen if v not in model.continuous_value_vars]:
        raise ControlVariateError(
            f"{discrete} are discrete. Leave them out, and PyMC gives them a step of their own."
        )
    return [v for v in model.continuous_value_vars if v in chosen]


def _prefix(scheme: Scheme, chosen: list[Any], model: pm.Model) -> str:
    """The first variable and the count name a run of variables. Any other block gets a digest."""
    places = [model.continuous_value_vars.index(v) for v in chosen]
    more = f"+{len(chosen) - 1}" if len(chosen) > 1 else ""
    if places[-1] - places[0] >= len(places):
        more += f"~{zlib.crc32(' '.join(v.name for v in chosen).encode()):08x}"
    return f"{scheme.name.lower()}_{chosen[0].name}{more}_"


class _Branches:
    """Whether a model's density may jump, for the data and the start that a chain has."""

    def __init__(self, model: pm.Model, point: Point) -> None:
        shapes = {v.name: point[v.name].shape for v in model.continuous_value_vars}
        self.circular = any(variable.circular for variable in free_variables(model))
        self.switches = Switches(model, shapes)

    def can_flip(self, point: Point) -> bool:
        x = np.concatenate([point[name].ravel() for name in self.switches.shapes])
        return self.circular or self.switches.can_flip(x, point)
