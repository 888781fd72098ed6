"""The MOSQP algorithm: its options, and the choice between the two methods."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ._front.loop import FrontRun
from ._model.model import Model
from ._model.shape import Shape
from ._paper import PaperRun
from ._pymoo.driver import Driver
from ._pymoo.limits import check_size
from ._pymoo.options import PYMOO_KEYWORDS, check_names, check_values
from ._pymoo.sampling import draw_starts, given_starts, told_values
from ._run import Run

COMMON = ("pop_size", "sampling", "gradient", "qp_solver", "tol", "check_gradient")
# Each method's run, its own options, and its limit on n_var: the paper's QP has a row for every bound.
METHODS: dict[str, tuple[type[Run], tuple[str, ...], int]] = {
    "default": (FrontRun, ("explore",), 1_000_000),
    "paper": (PaperRun, ("r", "beta", "sigma0", "max_steps"), 2_000),
}


class MOSQP(Driver):
    """An exact, even Pareto front by sequential quadratic programming.

    Minimises F(x) subject to G(x) <= 0, H(x) = 0 and xl <= x <= xu, and stops when its work is done.

    Parameters
    ----------
    pop_size
        The number of points on the front.
    sampling
        The starts: a pymoo Sampling, a Population, or one or more points. Random by default.
    gradient
        "analytic" (the problem's dF, dG and dH), "autograd", "forward" or "central" differences, or
        "auto" for the first of these that works. Or a function from one point to a dict with any of "dF",
        "dG" and "dH", dense or sparse.
    qp_solver
        "daqp", "piqp", "osqp", or "auto" to choose by size and sparsity.
    tol
        A point has converged when its scaled criticality is at most this.
    check_gradient
        Whether to check supplied gradients against differences.
    explore
        Whether to search for other pieces of the front, and for better local fronts. False saves evaluations
        on a model that is known to have one valley.
    **kwargs
        pymoo's keywords, such as callback, output, save_history and return_least_infeasible.

    Examples
    --------
    >>> from pymoo.optimize import minimize
    >>> from pymoo.problems import get_problem
    >>> minimize(get_problem("bnh"), MOSQP(), seed=1).F.shape
    (100, 2)
    """

    __module__ = "pymoo_mosqp"  # the name that checkpoints hold
    explore = True  # for checkpoints from before this option

    def __init__(
        self,
        pop_size: int = 100,
        sampling: Any = None,
        gradient: str | Callable[..., Any] = "auto",
        qp_solver: str = "auto",
        tol: float = 1e-5,
        *,
        check_gradient: bool = True,
        explore: bool = True,
        **kwargs: Any,
    ) -> None:
        check_names(kwargs, (*COMMON, "explore", *PYMOO_KEYWORDS))
        super().__init__(**kwargs)
        self._method, self.explore = "default", explore
        self.pop_size, self.sampling, self.tol = pop_size, sampling, tol
        self.gradient, self.check_gradient, self.qp_solver = gradient, check_gradient, qp_solver
        check_values(self._options())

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
        check_names(kwargs, COMMON + METHODS["paper"][1] + PYMOO_KEYWORDS)
        algorithm = cls(pop_size, sampling, gradient, qp_solver, tol, **kwargs)
        algorithm.__dict__.update(_method="paper", r=r, beta=beta, sigma0=sigma0, max_steps=max_steps)
        check_values(algorithm._options())
        return algorithm

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in COMMON + METHODS[self._method][1]}

    def setup(self, problem: Any, **kwargs: Any) -> MOSQP:
        # pymoo writes the keywords of minimize() onto the algorithm, so they are options too.
        check_names(kwargs, (*self._options(), *PYMOO_KEYWORDS, "progress"))
        check_values({**self._options(), **kwargs})
        super().setup(problem, **kwargs)
        return self

    def _new_run(self, problem: Any) -> Run:
        kind, _, max_variables = METHODS[self._method]
        given = given_starts(self.sampling)
        members = max(self.pop_size, 0 if given is None else len(given))
        check_size(problem, members, max_variables, sparse=kind is FrontRun, function=callable(self.gradient))
        shape = Shape.of(problem)
        starts = draw_starts(self.sampling, problem, shape, self.pop_size, self.random_state)
        more = {"are_given": self.sampling is not None, "told": told_values(self.sampling, shape, starts)}
        return self._run_of(shape, starts=starts, seed=self._draw_seed(), **more if kind is FrontRun else {})

    def _run_of(self, shape: Shape, **drawn: Any) -> Run:
        kind, names, _ = METHODS[self._method]
        shape = replace(shape, members=max(int(self.pop_size), len(drawn["starts"])))
        return kind(
            model=Model.of(shape, self.gradient, self.check_gradient, seeks_pattern=kind is FrontRun),
            pop_size=int(self.pop_size),
            qp_solver=self.qp_solver,
            tol=float(self.tol),
            **drawn,
            **{name: getattr(self, name) for name in names},
        )
