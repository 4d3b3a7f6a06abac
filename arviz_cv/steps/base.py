"""What our step methods share: PyMC's protocol, tuning, and the record of each transition."""

from abc import abstractmethod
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


class RecordingStep(Step):
    """A subclass supplies `_move`, which makes one transition and says what drove it."""

    _scheme: ClassVar[Scheme]
    _state: State | None
    _held: Point
    _iteration: int
    _adaptation: Adaptation
    _memory: Any = None
    """Anything else that a subclass carries from step to step."""

    def __init__(
        self,
        vars: Any = None,
        *,
        step_size: float | None = None,
        preconditioner: Any = "auto",
        model: pm.Model | None = None,
        rng: Any = None,
    ) -> None:
        model = pm.modelcontext(model)
        self.vars = _continuous(vars, model)
        point = model.initial_point(0)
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

        self._compile(model, point)
        self._constants = {"scheme": self._scheme.value}
        if self._scheme != Scheme.RWM:
            self._constants["piecewise"] = _piecewise(model, point)
        self._declare_stats()
        self.rng = get_random_generator(rng)
        self.reset_tuning()

    def _compile(self, model: pm.Model, point: Point) -> None:
        if minibatches(model):
            raise ControlVariateError(
                f"The model uses pm.Minibatch, so {self._scheme.name} has no exact density to "
                "work with. Use SGLD, or build the model on all the data."
            )
        options = {"compute_grads": False} if self._scheme == Scheme.RWM else {}
        self._function = value_and_gradient(model, point, grad_vars=self.vars, **options)

    def _declare_stats(self) -> None:
        """A step that leaves some variables to others puts its own name before each statistic."""
        vectors = ["position", "noise", "kick"]
        scalars = {"step_size": float, "alone": bool}
        scalars |= {name: type(value) for name, value in self._constants.items()}
        if self._scheme != Scheme.RWM:
            vectors += ["gradient", "drift"]
        if self._scheme != Scheme.SGLD and not self._others:
            scalars["model_logp"] = float
        if self._scheme.adjusted:
            scalars |= {"uniform": float, "accepted": bool, "acceptance_rate": float}
        more = f"+{len(self.vars) - 1}" if len(self.vars) > 1 else ""
        prefix = f"{self._scheme.name.lower()}_{self.vars[0].name}{more}_" if self._others else ""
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

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one transition. PyMC calls this."""
        x = np.concatenate([point[name].ravel() for name in self._shapes])
        held = {name: np.array(point[name]) for name in self._others}
        state = self._state
        unmoved = state is not None and (state.position == x).all()
        same = unmoved and all(np.array_equal(v, self._held[k]) for k, v in held.items())
        if state is None or not same:
            self._function.set_extra_values(held)
            self._held, state = held, self._evaluate(x)
        alone = not held and (unmoved or self._state is None)
        with np.errstate(all="ignore"):
            state, stats = self._move(state)
        if self.tune:
            self._adaptation.update(state, stats.get("acceptance_rate", 1.0))
        self._state = state
        self._iteration = self._iteration + 1

        stats = {"position": state.position, "model_logp": state.logp, "alone": alone} | stats
        stats |= self._constants | {"tune": self.tune}
        stats = {self._names[k]: v for k, v in stats.items() if k in self._names}
        moved = {
            k: state.position[p].reshape(self._shapes[k]).copy() for k, p in self._places.items()
        }
        return point | moved, [stats]

    def reset_tuning(self) -> None:
        """Forget the previous chain. PyMC uses one step object for chains that run in turn."""
        first, target = self._start()
        self.tune = True
        self._iteration = 0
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


def _piecewise(model: pm.Model, point: Point) -> bool:
    shapes = {v.name: point[v.name].shape for v in model.continuous_value_vars}
    x = np.concatenate([point[name].ravel() for name in shapes])
    circular = any(variable.circular for variable in free_variables(model))
    return circular or Switches(model, shapes).can_flip(x, point)
