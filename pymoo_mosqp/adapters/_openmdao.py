"""An OpenMDAO Problem as a pymoo problem."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._matrices import SMALL, Matrix
from .._model.shape import without_huge
from .._pymoo.adapter import Adapter, Outputs, Variables
from .._table import Array, Integers
from ._common import element_names, tool

LEAST_VERSION = 3, 45  # earlier ones report limits in the driver's scaling
_LOCK = threading.RLock()  # a model has one state, which threads must not share


@dataclass(frozen=True)
class Quantity:
    """A design variable, an objective or a constraint: some elements of one of the model's outputs."""

    name: str
    meta: Mapping[str, Any]
    places: Integers  # in the flattened output
    names: list[str]

    @classmethod
    def of(cls, problem: Any, name: str, meta: Mapping[str, Any]) -> Quantity:
        if meta["discrete"] or meta["distributed"]:
            raise ValueError(
                f"MOSQP cannot take {name!r}, which is {'discrete' if meta['discrete'] else 'distributed'}."
            )
        shape = np.shape(problem.get_val(meta["source"]))
        places = np.arange(np.prod(shape, dtype=int))
        places = places if meta["indices"] is None else places[meta["indices"].as_array()]
        if meta.get("alias") or (len(places) == 1 and meta.get("type") == "obj"):
            return cls(name, meta, places, element_names(name, places.shape))
        names = element_names(name, shape)
        return cls(name, meta, places, [names[place] for place in places])

    def setting(self, key: str, missing: float) -> Array:
        value = missing if self.meta.get(key) is None else self.meta[key]
        return np.broadcast_to(np.ravel(value), self.places.shape).astype(float)

    def get(self, problem: Any) -> Array:
        return np.ravel(problem.get_val(self.meta["source"], units=self.meta["units"]))[self.places]

    def set(self, problem: Any, values: Array) -> None:
        whole = np.array(problem.get_val(self.meta["source"], units=self.meta["units"]))
        whole.flat[self.places] = values
        problem.set_val(self.meta["source"], whole, units=self.meta["units"])


class OpenMDAOProblem(Adapter):
    """The design variables, objectives and constraints of an OpenMDAO Problem, without its driver's scaling.

    Parameters
    ----------
    problem
        An ``openmdao.api.Problem`` after ``setup()``. Its current values are the guess, and the start of its
        solvers in each evaluation. An objective with a negative scaler is maximised. A driver that refuses
        several objectives is replaced by the plain one.
    **kwargs
        For pymoo's `Problem`.
    """

    __module__ = "pymoo_mosqp.adapters"
    tool = "OpenMDAO"
    is_vectorised = False

    def __init__(self, problem: Any, **kwargs: Any) -> None:
        om, version = tool("openmdao.api", "openmdao"), tool("openmdao", "openmdao").__version__
        if tuple(map(int, version.split(".")[:2])) < LEAST_VERSION:
            raise ImportError(
                f'OpenMDAO {version} is too old. Upgrade it with `pip install "pymoo-mosqp[openmdao]"`.'
            )
        if not isinstance(problem, om.Problem):
            raise TypeError(f"OpenMDAOProblem needs an openmdao.api.Problem; got a {type(problem).__name__}.")
        if problem.model.comm is None:
            raise RuntimeError("OpenMDAOProblem needs a problem whose setup() has been called.")
        supports = problem.driver.supports
        if (
            supports["optimization"]
            and not supports["multiple_objectives"]
            and len(problem.model.get_objectives(get_sizes=False)) > 1
        ):
            problem.driver = tool("openmdao.core.driver", "openmdao").Driver()  # or no run would start
        problem.final_setup()
        self._model, model = problem, problem.model
        inputs, objectives, constraints = (
            [Quantity.of(problem, name, meta) for name, meta in declared.items()]
            for declared in (model.get_design_vars(), model.get_objectives(), model.get_constraints())
        )
        self._inputs, self._responses = inputs, objectives + constraints
        sources = {one.meta["source"] for one in inputs}
        are_linear = [one.meta["linear"] or one.meta["source"] in sources for one in constraints]
        super().__init__(
            (problem, model.get_nonlinear_vectors()[1].asarray(copy=True)),
            Variables(_names(inputs), *_limits(inputs), _joined([one.get(problem) for one in inputs])),
            Outputs(
                _names(objectives),
                _names(constraints),
                *_limits(constraints),
                are_maximised=_joined([one.setting("total_scaler", 1) for one in objectives]) < 0,
                are_linear=np.repeat(np.array(are_linear, bool), [len(one.places) for one in constraints]),
            ),
            **kwargs,
        )

    def load(self, x: Any) -> None:
        """Set the model's design variables to a design, and run it."""
        self._run(self._design(x))

    def _run(self, x: Array) -> None:
        problem, ends = self._recipe[0], np.cumsum([len(one.places) for one in self._inputs])
        for one, values in zip(self._inputs, np.split(x, ends)):
            one.set(problem, values)
        problem.run_model()

    @contextmanager
    def _afresh(self) -> Iterator[Any]:
        """The model as it was at first, so that no point depends on the last, which may have left NaN."""
        problem, first = self._recipe
        inputs, outputs, _ = problem.model.get_nonlinear_vectors()
        with _LOCK:
            before = inputs.asarray(copy=True), outputs.asarray(copy=True)
            outputs.set_val(first)
            try:
                yield problem
            finally:
                inputs.set_val(before[0])
                outputs.set_val(before[1])

    def _outputs(self, X: Array) -> Array:
        from openmdao.api import AnalysisError

        with self._afresh() as problem, suppress(AnalysisError):
            self._run(X[0])
            return _joined([one.get(problem) for one in self._responses])[None]
        return np.full((1, self._counts[1]), np.nan)

    def _jacobian(self, x: Array) -> Matrix:
        from openmdao.api import AnalysisError

        with self._afresh() as problem, suppress(AnalysisError):
            self._run(x)
            return np.array(problem.compute_totals(return_format="array", **self._totals))
        return np.full((self._counts[1], len(x)), np.nan)

    @cached_property
    def _totals(self) -> dict[str, Any]:
        """What to differentiate. A large model is coloured once, where a driver would do so for each run."""
        from openmdao.utils.coloring import ColoringMeta, compute_total_coloring

        names = {"of": [one.name for one in self._responses], "wrt": [one.name for one in self._inputs]}
        if min(self._counts) <= SMALL or self._recipe[0].model._owns_approx_jac:  # which has no known pattern
            return {**names, "coloring_info": False}
        colouring = ColoringMeta(show_summary=False)
        colouring.coloring = compute_total_coloring(self._recipe[0], **names)
        return {**names, "coloring_info": colouring}

    def _settings(self) -> list[Any]:
        """The independent variables, but for the elements that the run chooses."""
        problem, settings = self._model, []
        chosen = {one.meta["source"]: one.places for one in self._inputs}
        for name, meta in problem.model.get_io_metadata(
            "output", ["tags"], tags="openmdao:indep_var"
        ).items():
            if not meta["discrete"]:
                settings.append(np.delete(problem.get_val(name), chosen.get(name, [])).tobytes())
        return settings

    def contents(self) -> Any:
        """The first values, the connections, and each system's class and settings."""
        problem, first = self._recipe
        systems = [_settings_of(system) for system in problem.model.system_iter(include_self=True)]
        return first, sorted(problem.model._conn_global_abs_in2out.items()), systems

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_inputs": [], "_responses": []}


def _settings_of(system: Any) -> list[Any]:
    """Its class, options and formulas, and the attributes that its own class has added."""
    from openmdao.api import ExplicitComponent, Group

    standard = vars(Group()).keys() | vars(ExplicitComponent()).keys()
    added = {
        name: value
        for name, value in vars(system).items()
        if name not in standard and not name.startswith("_") and not hasattr(value, "pathname")
    }
    return [
        system.pathname,
        type(system),
        dict(system.options.items()),
        getattr(system, "_exprs", None),
        added,
    ]


def _joined(parts: list[Array]) -> Array:
    return np.concatenate([np.empty(0), *parts])


def _names(quantities: list[Quantity]) -> list[str]:
    return [name for one in quantities for name in one.names]


def _limits(quantities: list[Quantity]) -> tuple[Array, Array]:
    """OpenMDAO may write a missing one as 1e30."""
    lower, upper, equals = (
        _joined([one.setting(key, missing) for one in quantities])
        for key, missing in (("lower", -np.inf), ("upper", np.inf), ("equals", np.nan))
    )
    return without_huge(np.where(np.isnan(equals), lower, equals), np.where(np.isnan(equals), upper, equals))
