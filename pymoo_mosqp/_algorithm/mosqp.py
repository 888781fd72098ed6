"""The MOSQP algorithm: its options, and the choice between the two methods."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from pymoo.core.callback import Callback
from pymoo.core.population import Population
from pymoo.core.sampling import Sampling
from pymoo.util.display.display import Display

from .._base.region import Region
from .._base.table import Array
from .._evaluation.function_calls import adapter_in_use, hessian_in_use
from .._evaluation.termination import limit_of
from .._evaluation.tracing import why_not_traced
from .._front.algebraic.linear_run import LinearRun
from .._front.algebraic.mixed_integer_run import MixedIntegerRun
from .._front.design_at.design_run import DesignRun
from .._front.design_at.wanted import Wanted
from .._front.loop import FrontRun
from .._front.surrogate.phase import why_no_surrogate
from .._model.derivatives.choice import trace_pays
from .._model.linear_part import AffineRows
from .._model.model import Model
from .._model.shape import Shape
from .._paper.algorithm_1 import PaperRun
from .._problem.adapter_base import adapter_of, labels_of
from .._problem.designs import is_real_repair
from .._problem.reading import shape_of
from .._problem.sampling import draw_starts, given_starts
from .._problem.size_limits import check_size
from .._problem.variables import has_named_variables, require_searchable
from .._run import MethodRun
from .._sqp.iterates import Status
from .._sqp.settings import DEFAULT_TOL
from .driver import Driver
from .options import (
    DEFAULT_METHOD_ONLY,
    IGNORED_KEYWORDS,
    PYMOO_KEYWORDS,
    check_minimize_keywords,
    check_names,
    check_values,
)

Limits = Mapping[Any, tuple[float | None, float | None]]

COMMON_OPTIONS = ("pop_size", "sampling", "gradient", "qp_solver", "tol", "check_gradient")
DEFAULT_OPTIONS = (*COMMON_OPTIONS, *DEFAULT_METHOD_ONLY, "n_offsprings")
PAPER_OPTIONS = (*COMMON_OPTIONS, "r", "beta", "sigma0", "max_steps")

MAX_VARIABLES = 1_000_000  # of the default method, which can keep its matrices sparse
MAX_PAPER_VARIABLES = 2_000  # the paper's QP is dense, and has a row for every bound


class MOSQP(Driver):
    """An exact, even Pareto front by sequential quadratic programming.

    Minimises F(x) subject to G(x) <= 0, H(x) = 0 and xl <= x <= xu, and stops when its work is done.

    Parameters
    ----------
    pop_size
        The number of points on the front.
    sampling
        The starts: a pymoo Sampling, a Population, or one or more points. By default, an adapter's guess,
        or else random points.
    gradient
        "analytic" (the problem's dF, dG and dH), "autograd", "forward" or "central" differences, or
        "auto" for the first of these that works. Or a function from one point to a dict with any of "dF",
        "dG" and "dH", dense or sparse.
    qp_solver
        "daqp", "piqp" or "osqp". "auto" takes DAQP for dense subproblems, and PIQP for sparse or very
        large ones.
    tol
        A point has converged when its scaled criticality is at most this. By default it is 1e-5, or 1e-4
        if any gradient comes from differences. For a linear model with integers, it is the gap that HiGHS
        may leave, in shares of the front's range.
    check_gradient
        Whether to check supplied gradients and Hessians against differences.
    explore
        Whether to search for other pieces of the front, and for better local fronts. False saves evaluations
        on a model that is known to have one valley.
    region
        The part of the front that is wanted, as (least, most) by an objective's index or name, such as
        ``{0: (3000, 4000)}``. None stands for no limit.
    repair
        A pymoo Repair. The model sees, and the result holds, repaired points.
    store
        The path of an SQLite file that gets each evaluation as it arrives. The same script, started again,
        goes on from it.
    trust_store
        Your word that the model still gives the values that the store last had, although its text or its
        settings have changed.
    surrogate
        Whether the run opens on Gaussian processes of the outputs, which learn from every evaluation. "auto"
        does so if the limit on evaluations or generations is short.
    n_offsprings
        The number of workers. It is the size of each batch but the last, and the most points that are out
        at a time.
    hessian
        A function of `x`, `weights` and `multipliers` that returns the Hessian of
        ``weights @ F + multipliers @ (G, H)``, dense or sparse. It makes each step Newton's.
    executor
        A ``concurrent.futures.Executor`` that evaluates the points, one in each job. With `n_offsprings`, a
        worker gets its next point as soon as it is free. It is never shut down, copied or pickled.
    **kwargs
        pymoo's keywords, such as callback, output, save_history and return_least_infeasible. NSGA2's
        operators are accepted with a warning, and have no effect.

    References
    ----------
    M. A. T. Ansary and G. Panda, "A sequential quadratic programming method for constrained
    multi-objective optimization problems", 2020, arXiv:1812.03768.

    Examples
    --------
    >>> from pymoo.optimize import minimize
    >>> from pymoo.problems import get_problem
    >>> minimize(get_problem("bnh"), MOSQP(), seed=1).F.shape
    (100, 2)
    """

    __module__ = "pymoo_mosqp"  # the name that checkpoints hold
    # The defaults for checkpoints that are older than these attributes
    explore = True
    surrogate: bool | str = "auto"
    region: Limits | None = None
    _idle: tuple[str, ...] = ()  # the names of the ignored keywords that were given

    # The options that only the paper's method has
    r: float
    beta: float
    sigma0: float
    max_steps: int

    def __init__(
        self,
        pop_size: int = 100,
        sampling: Any = None,
        gradient: str | Callable[..., Any] = "auto",
        qp_solver: str = "auto",
        tol: float | None = None,
        *,
        check_gradient: bool = True,
        explore: bool = True,
        region: Limits | None = None,
        repair: Any = None,
        store: str | os.PathLike[str] | None = None,
        trust_store: bool = False,
        surrogate: bool | str = "auto",
        n_offsprings: int | None = None,
        hessian: Callable[..., Any] | None = None,
        executor: Executor | None = None,
        **kwargs: Any,
    ) -> None:
        check_names(kwargs, DEFAULT_OPTIONS + PYMOO_KEYWORDS, ignored=IGNORED_KEYWORDS)
        super().__init__(**kwargs)
        self._method = "default"  # or "paper"
        self._idle = tuple(name for name in kwargs if name in IGNORED_KEYWORDS)

        self.pop_size = pop_size
        self.sampling = sampling
        self.gradient = gradient
        self.qp_solver = qp_solver
        self.tol = tol
        self.check_gradient = check_gradient
        self.explore = explore
        self.region = region
        self.repair = repair
        self.store = store
        self.trust_store = trust_store
        self.surrogate = surrogate
        self.n_offsprings = n_offsprings
        self.hessian = hessian
        self.executor = executor
        _check_options(self._options())

    @classmethod
    def paper(
        cls,
        pop_size: int = 100,
        sampling: Any = None,
        gradient: str | Callable[..., Any] = "auto",
        qp_solver: str = "auto",
        r: float = 0.5,
        beta: float = 1e-4,
        sigma0: float = 1.0,
        tol: float = 1e-5,
        max_steps: int = 500,
        **kwargs: Any,
    ) -> MOSQP:
        """Algorithm 1 of Ansary and Panda, to the letter: it finds critical points, and does not spread them.

        Parameters
        ----------
        pop_size
            The number of starts, unless `sampling` holds the points themselves.
        r, beta
            The line search's reduction factor and slope, both between 0 and 1.
        sigma0
            The first penalty.
        tol
            A start stops when the length of its step d is below this.
        max_steps
            The most steps that one start may take.
        sampling, gradient, qp_solver, **kwargs
            As for `MOSQP`.
        """
        check_names(kwargs, PAPER_OPTIONS + PYMOO_KEYWORDS, ignored=IGNORED_KEYWORDS)
        algorithm = cls(pop_size, sampling, gradient, qp_solver, tol, **kwargs)
        algorithm._method = "paper"
        algorithm.r = r
        algorithm.beta = beta
        algorithm.sigma0 = sigma0
        algorithm.max_steps = max_steps
        # Unlike the default method, this one ignores n_offsprings too.
        algorithm._idle = tuple(name for name in kwargs if name in IGNORED_KEYWORDS)
        algorithm.n_offsprings = None
        _check_options(algorithm._options())
        return algorithm

    def _options(self) -> dict[str, Any]:
        names = PAPER_OPTIONS if self._method == "paper" else DEFAULT_OPTIONS
        return {name: getattr(self, name) for name in names}

    def _tol(self) -> float:
        return DEFAULT_TOL if self.tol is None else float(self.tol)

    def setup(self, problem: Any, **kwargs: Any) -> MOSQP:
        # pymoo writes the keywords of minimize() onto the algorithm, so they are options too.
        options = self._options()
        check_minimize_keywords(kwargs, options, ignored=IGNORED_KEYWORDS)
        given_names = (*self._idle, *kwargs)
        ignored = [name for name in IGNORED_KEYWORDS if name in given_names and name not in options]
        keywords = {name: value for name, value in kwargs.items() if name not in ignored}
        _check_options(options | keywords)

        if ignored:
            warnings.warn(f"These options have no effect on MOSQP: {', '.join(ignored)}.", stacklevel=3)
        super().setup(problem, **keywords)
        return self

    def _new_run(self, problem: Any) -> MethodRun:
        if self._method == "paper":
            return self._new_paper_run(problem)
        return self._new_front_run(problem)

    def _run_of(self, shape: Shape, **drawn: Any) -> MethodRun:
        if self._method == "paper":
            return self._paper_run(shape, **drawn)
        return self._front_run(shape, **drawn)

    # The default method

    def _new_front_run(self, problem: Any) -> FrontRun:
        self._check_front_size(problem, self._max_members())
        shape = shape_of(problem, takes_vars=True)
        if self._linear_outputs() is None:
            require_searchable(problem, shape)
        self._check_derivative_options()
        self._check_surrogate(shape)

        adapter = adapter_of(problem) if self.sampling is None else None
        guess = None if adapter is None else adapter.x0
        if guess is None:
            starts = draw_starts(self, problem, shape)
            are_given = self.sampling is not None
        else:
            starts = shape.clip(guess[None, shape.free])
            are_given = True
        return self._front_run(shape, starts=starts, seed=self._draw_seed(), are_given=are_given)

    def _front_run(self, shape: Shape, *, starts: Array, seed: int, are_given: bool = True) -> FrontRun:
        model = self._model_for(shape, starts, seeks_pattern=not shape.is_mixed)
        tries_trace = model.gradient == "auto" and trace_pays(model.shape, model.shape.keys)
        model.expects_traces = tries_trace and not why_not_traced(self, is_asked=False)
        model.has_hessian = hessian_in_use(self) is not None

        kind = FrontRun
        wants_surrogate = False if why_no_surrogate(model.shape) else self.surrogate
        linear = self._linear_outputs()
        if linear is not None:
            model.known_linear = linear.in_free_variables(shape)
            if model.is_linear and shape.n_var:
                kind = LinearRun
                wants_surrogate = False
            elif shape.is_mixed:
                kind = MixedIntegerRun

        return kind(
            model=model,
            starts=starts,
            seed=seed,
            pop_size=int(self.pop_size),
            qp_solver=self.qp_solver,
            tol=self._tol(),
            has_default_tol=self.tol is None,
            region=self._region(),
            are_given=are_given,
            are_designs=not isinstance(self.sampling, Sampling),
            explore=self.explore,
            wants_surrogate=wants_surrogate,
            batch=int(self.n_offsprings or 0),
        )

    def _linear_outputs(self) -> AffineRows | None:
        """Those of a model whose algebra an adapter supplies; None for any other."""
        adapter = adapter_in_use(self)
        return None if adapter is None else adapter.linear_outputs()

    def _check_front_size(self, problem: Any, members: int) -> None:
        check_size(
            problem,
            members,
            MAX_VARIABLES,
            keeps_sparse=True,
            has_gradient_function=self._has_gradient_function(),
        )

    def _check_surrogate(self, shape: Shape) -> None:
        if self.surrogate in (False, "auto"):
            return
        reason = why_no_surrogate(shape)
        if reason:
            raise ValueError(f"surrogate=True cannot serve this problem, as {reason}. Use surrogate='auto'.")

    # The paper's method

    def _new_paper_run(self, problem: Any) -> PaperRun:
        members = self._max_members()
        check_size(
            problem,
            members,
            MAX_PAPER_VARIABLES,
            keeps_sparse=False,
            has_gradient_function=self._has_gradient_function(),
        )
        shape = shape_of(problem, takes_vars=False)
        self._check_derivative_options()

        starts = draw_starts(self, problem, shape)
        return self._paper_run(shape, starts=starts, seed=self._draw_seed())

    def _paper_run(self, shape: Shape, *, starts: Array, seed: int) -> PaperRun:
        return PaperRun(
            model=self._model_for(shape, starts, seeks_pattern=False),
            starts=starts,
            seed=seed,
            pop_size=int(self.pop_size),
            qp_solver=self.qp_solver,
            tol=self._tol(),
            region=self._region(),
            r=self.r,
            beta=self.beta,
            sigma0=self.sigma0,
            max_steps=self.max_steps,
        )

    # For both methods

    def _max_members(self) -> int:
        """`pop_size`, or the number of given starts if that is larger."""
        given = given_starts(self.sampling)
        return self.pop_size if given is None else max(self.pop_size, len(given))

    def _has_gradient_function(self) -> bool:
        return callable(self.gradient) or adapter_in_use(self) is not None

    def _needs_differences(self) -> bool:
        return is_real_repair(self.repair) or has_named_variables(self.problem)

    def _check_derivative_options(self) -> None:
        if not self._needs_differences():
            return
        if self.gradient not in ("auto", "forward", "central"):
            raise ValueError(
                f"With repair= or vars=, derivatives come from differences. Omit gradient={self.gradient!r}."
            )
        if self.hessian is not None:
            raise ValueError("With repair= or vars=, derivatives come from differences. Omit hessian=.")

    def _model_for(self, shape: Shape, starts: Array, *, seeks_pattern: bool) -> Model:
        """The model of a run from these starts. Its shape knows how many members the run may have."""
        sized_shape = replace(shape, members=max(int(self.pop_size), len(starts)))
        gradient = self.gradient
        if gradient == "auto" and self._needs_differences():
            gradient = "differences"
        return self._model_of(sized_shape, gradient, seeks_pattern=seeks_pattern)

    def _region(self) -> Region:
        labels = labels_of(self.problem)
        return Region.of(self.region, labels.objectives, labels.senses)

    # Going on from a result of the default method, for refine() and design_at()

    def _redirect(self, pop_size: int | None, region: Limits | None, termination: Any) -> MOSQP:
        """Make the run go on towards another size or region, under a new termination."""
        if pop_size is not None:
            self.pop_size = pop_size
        if region is not None:
            self.region = region
        _check_options(self._options())
        self._check_front_size(self.problem, self.pop_size)

        new_size = int(self.pop_size)
        new_region = self._region()
        if new_size != self._run.pop_size or new_region != self._run.region:
            snapshot = self._request_evaluator.journal.snapshot()
            front = snapshot.members[snapshot.best]
            converged = front.points[front.status == int(Status.CONVERGED)]
            self._request_evaluator.redirect(lambda run: run.refined(new_size, new_region, converged))
        self._restart(termination)
        return self

    def _solve_for_design(self, wanted: Wanted, evaluations: float) -> Population | None:
        """Go on to the wanted design, within so many evaluations.

        Returns the best design that is no worse than the upper limits, or an empty population if there is
        none. Returns None if the wanted design lies in a gap of the front.
        """
        snapshot = self._request_evaluator.journal.snapshot()
        self._request_evaluator.redirect(
            lambda run: DesignRun.after(run, snapshot.members[snapshot.best], wanted)
        )
        self._remove_hooks()

        if evaluations > 0:
            termination = ("n_eval", self.evaluator.n_eval + evaluations) if evaluations < np.inf else None
            self._restart(termination)
            with self._saving_on_error():
                while self.has_next():
                    self.next()

        design_run = self._run
        assert isinstance(design_run, DesignRun)
        if design_run.has_found_a_gap() and not wanted.is_met_by(snapshot.members.values[snapshot.best]):
            return None
        return Population() if self.opt is None else self.opt

    def _remove_hooks(self) -> None:
        """Keep the user's callback, display, history and archive from seeing the generations to come."""
        self.callback = Callback()
        self.display = Display()
        self.save_history = False
        self.archive = None

    def _has_spent_its_limit(self) -> bool:
        """Whether a limit on evaluations or generations has ended the run."""
        allowance = self._request_evaluator.allowance
        has_no_evaluations = allowance.was_request_too_expensive or allowance.evaluations_left() < 1
        has_no_generations = self._run.generations >= limit_of(self.termination, "n_max_gen")
        return has_no_evaluations or has_no_generations


def _check_options(options: Mapping[str, Any]) -> None:
    has_default_tol = options.get("tol") is None
    check_values({**options, "tol": DEFAULT_TOL} if has_default_tol else options)
    # `check_values` leaves this out, as a baseline has an option `hessian` that is a name.
    hessian = options.get("hessian")
    if hessian is not None and not callable(hessian):
        raise ValueError(f"hessian={hessian!r} must be a function of x, weights and multipliers, or None.")
