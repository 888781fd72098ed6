"""A JAX function as a pymoo problem: traced once, compiled, and run over whole batches."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._base.matrices import MAX_DENSE_VARIABLES, Matrix
from .._base.table import Array
from .._problem.adapter_base import Adapter
from .._problem.model_changes import trial_points
from .._problem.model_description import Outputs, Variables
from ._common import MAX_DENSE_HESSIAN_VARIABLES, max_hessian_entries, tool
from ._jax_trace import DOUBLE, Precision, Trace, faithful_trace
from ._products import DOUBLE_PRODUCT_ROUNDING, SINGLE_PRODUCT_ROUNDING, Compression, rows_per_call
from ._pytrees import Branch, Form, Leaf, dict_of, form_of, split, variable_names

BATCH_SIZE = 16  # points in one call; each further size of a batch would be compiled anew
# So many products with a derivative are formed side by side. Each has its own copy of the model's
# intermediate arrays, and many more would outgrow the processor's cache.
MAX_GROUP_SIZE = 16
# The Hessian's sparsity is measured this far from the guess, relatively, as entries may vanish at the guess.
SPARSITY_OFFSET = 1e-3


@dataclass(frozen=True)
class Recipe:
    """What a pickle keeps of the function, under this class's name and module.

    A trace cannot be pickled, so another process traces the function again and restores its constants.
    """

    function: Callable[[Any], Any]
    form: Form
    operations: str  # the trace's digest of them
    constants: list[Any]
    version: str  # of JAX

    def trace(self, precision: Precision) -> Trace:
        trace = Trace.of(self.function, self.form, precision)
        if trace.operations == self.operations:
            trace.restore(self.constants)
        elif self.version == tool("jax", "jax").__version__:  # another release may have other operations
            raise RuntimeError(
                "This copy of the problem cannot be evaluated, as its JAX function does other operations "
                "than when the problem was made. Has its module changed, or a global of that module? "
                "Give the function its settings with functools.partial, and make a new JaxProblem."
            )
        return trace


class JaxProblem(Adapter):
    """Minimise ``F`` subject to ``G <= 0`` and ``H == 0``, where ``function(x)`` returns a dict of those.

    Parameters
    ----------
    function
        Of one point, which has the form of `x0`. Each of "F", "G" and "H" is an array, a list, or a dict by
        name; the last two may be left out. Further keys become fields of the members and columns of the
        table. It must be fit for ``jax.jit``, and is traced at once.
    x0
        The guess: an array of any shape, or any pytree of arrays. A list of plain numbers is an array.
    xl, xu
        The bounds, in the form of `x0`. A number or None may stand for a whole branch, and a dict may leave
        out variables that have none.
    **kwargs
        For pymoo's `Problem`, such as `elementwise_runner`.
    """

    __module__ = "pymoo_mosqp.adapters"
    tool = "JAX"
    x0: Array
    _precision = DOUBLE

    def __init__(
        self, function: Callable[[Any], Any], x0: Any, xl: Any = None, xu: Any = None, **kwargs: Any
    ) -> None:
        jax = tool("jax", "jax")
        form = form_of(x0)
        self._form = form
        variables = _describe_variables(form, x0, xl, xu)

        assert variables.guess is not None
        guess = np.clip(variables.guess, variables.lower, variables.upper)
        points = trial_points(variables.lower, variables.upper, guess, are_integers=False)
        trace, obstacle = faithful_trace(function, form, points)
        self._model = function
        self._trace = trace
        self._precision = trace.precision
        if obstacle:
            self.remark = f"The function ran in its own precision, as it {obstacle} in double precision."

        recipe = Recipe(function, form, trace.operations, trace.constants, version=jax.__version__)
        super().__init__(recipe, variables, _describe_outputs(trace.names), **kwargs)
        if self._baseline.settings != [trace.digest]:
            # A second trace already differs, as when the function draws NumPy's random numbers. A change of
            # the function cannot be told from that, so it is not looked for.
            self._model = None
        _ = self._sealed  # pickle the recipe now, before the globals of a script can change

    def unpack(self, x: Any) -> Any:
        """A design in the form of `x0`, as the function takes it."""
        return self._form.filled(split(self._form, x))

    @cached_property
    def _form(self) -> Form:
        return self._recipe.form

    @cached_property
    def _trace(self) -> Trace:
        if isinstance(self._recipe, Recipe):
            return self._recipe.trace(self._precision)
        return Trace.of(self._recipe, self._form, DOUBLE)  # a pickle of release 0.3 has only the function

    @cached_property
    def _compiled(self) -> dict[str, Callable[..., Any]]:
        """The values and derivatives by name. Each is compiled when it is first called."""
        import jax
        import jax.numpy as jnp

        outputs = self._trace.outputs

        def values(batch: Any, n_points: Any) -> Any:
            """The outputs at the first points of a batch, and zeros for its padding."""

            def with_row(i: Any, rows: Any) -> Any:
                return rows.at[i].set(self._trace.all_outputs(batch[i]))

            n_columns = sum(map(len, self._trace.names.values()))
            return jax.lax.fori_loop(0, n_points.astype(int), with_row, jnp.zeros((len(batch), n_columns)))

        def lagrangian_gradient(multipliers: Any) -> Any:
            return jax.grad(lambda x: multipliers @ outputs(x))

        def products(function: Any, x: Any, vectors: Any) -> Any:
            """J v for each row v of the vectors, where J is the function's Jacobian at x."""
            _, pushforward = jax.linearize(function, x)
            return _in_groups(pushforward, vectors)

        def jacobian_products(x: Any, vectors: Any) -> Any:
            return products(outputs, x, vectors)

        def hessian_products(x: Any, multipliers: Any, vectors: Any) -> Any:
            return products(lagrangian_gradient(multipliers), x, vectors)

        def transposed_products(x: Any, vectors: Any) -> Any:
            """w' J for each row w of the vectors."""
            _, pullback = jax.vjp(outputs, x)
            return _in_groups(lambda w: pullback(w)[0], vectors)

        functions: dict[str, Callable[..., Any]] = {
            "values": values,
            "forward": jax.jacfwd(outputs),
            "reverse": jax.jacrev(outputs),
            "jacobian_products": jacobian_products,
            "transposed_products": transposed_products,
            "hessian_products": hessian_products,
        }
        return {name: jax.jit(function) for name, function in functions.items()}

    def _call(self, name: str, *arguments: Array | int) -> Array:
        """Call one of the compiled functions, from and to NumPy's doubles."""
        with self._precision.context():
            result = self._compiled[name](*(np.asarray(argument, dtype=float) for argument in arguments))
            return np.array(result, dtype=float)

    def _outputs(self, X: Array) -> Array:
        """Only one size of a batch is compiled, so the last batch is padded."""
        outputs = []
        for start in range(0, len(X), BATCH_SIZE):
            points = X[start : start + BATCH_SIZE]
            batch = np.zeros((BATCH_SIZE, X.shape[1]))
            batch[: len(points)] = points
            outputs.append(self._call("values", batch, len(points)))
        return np.vstack(outputs)[: len(X)]

    # Derivatives

    def _jacobian(self, x: Array) -> Matrix:
        is_small = min(self.n_var, self._n_outputs) <= MAX_DENSE_VARIABLES
        if is_small or not self._has_both_modes:
            return self._call(self._cheapest_mode, x)
        return self._jacobian_compression.matrix(
            right=partial(self._call, "jacobian_products", x),
            left=partial(self._call, "transposed_products", x),
        )

    def _hessian(self, x: Array, multipliers: Array) -> Matrix:
        products = partial(self._call, "hessian_products", x, multipliers)
        if len(x) <= MAX_DENSE_VARIABLES:
            return products(np.eye(len(x)))
        return self._hessian_compression.matrix(right=products, left=products)  # it is symmetric

    @cached_property
    def _jacobian_compression(self) -> Compression:
        return self._compression(n_rows=self._n_outputs)

    @cached_property
    def _hessian_compression(self) -> Compression:
        return self._compression(n_rows=self.n_var)

    def _compression(self, n_rows: int) -> Compression:
        rounding = DOUBLE_PRODUCT_ROUNDING if self._precision == DOUBLE else SINGLE_PRODUCT_ROUNDING
        return Compression((n_rows, self.n_var), rounding=rounding)

    @cached_property
    def _cheapest_mode(self) -> str:
        """The cheapest way in which JAX can differentiate the function, or "" if there is none."""
        modes = ["forward", "reverse"] if self.n_var <= self._n_outputs else ["reverse", "forward"]
        return next((mode for mode in modes if self._can_trace(mode, self.x0)), "")

    @cached_property
    def _has_both_modes(self) -> bool:
        """A compression needs both."""
        return self._can_trace("forward", self.x0) and self._can_trace("reverse", self.x0)

    @property
    def has_jacobian(self) -> bool:
        return bool(self._cheapest_mode)

    @cached_property
    def has_hessian(self) -> bool:
        """Whether JAX can differentiate twice, and the Hessian near the guess is small or sparse."""
        first_vectors = np.eye(rows_per_call(self.n_var), self.n_var)  # so that this trace serves again
        if not self._can_trace("hessian_products", self.x0, np.ones(self._n_outputs), first_vectors):
            return False
        if self.n_var <= MAX_DENSE_HESSIAN_VARIABLES:
            return True

        # Sines give irregular numbers, with which hardly an entry vanishes by chance.
        offsets = SPARSITY_OFFSET * (np.abs(self.x0) + SPARSITY_OFFSET) * np.sin(1 + np.arange(self.n_var))
        x = np.clip(self.x0 + offsets, self.xl, self.xu)
        multipliers = 2 + np.sin(np.arange(self._n_outputs))
        products = partial(self._call, "hessian_products", x, multipliers)
        hessian = self._hessian_compression.whole(products, max_entries=max_hessian_entries(self.n_var))
        return hessian is not None

    def _can_trace(self, name: str, *arguments: Any) -> bool:
        """Whether JAX has this derivative. Callbacks have none; while loops and custom rules have some."""
        import jax

        function = self._compiled[name]
        try:
            with self._precision.context():
                jax.eval_shape(function, *arguments)
        except (TypeError, ValueError, NotImplementedError):
            return False
        return True

    # A changed function

    def _settings(self) -> list[Any]:
        """The digest of a new trace, which shows all that the function reads, except inside a callback."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return [Trace.of(self._model, self._form, self._precision).digest]
        except Exception:  # it could be traced before, so it has changed
            return []

    def _live_outputs(self, x: Array) -> Array:
        """The snapshot's values. Its callbacks call the user's live code, so a change in them shows here."""
        return self._outputs(x[None])[0, : self._n_outputs]

    @property
    def has_snapshot(self) -> bool:  # type: ignore[override]
        return self._model is None or not self._trace.calls_python

    def contents(self) -> Any:
        """The function counts too, for its callbacks and its own rules of differentiation."""
        if isinstance(self._recipe, Recipe):
            return self._recipe.operations, self._recipe.constants, self._recipe.function
        return self._recipe

    # Pickles

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        form = vars(self).get("_form")
        if form is not None and form.is_plain:  # so that `unpack` works without JAX
            state["_form"] = form
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "_shapes" in state:
            self._form = _form_of_release_0_3(state["_shapes"], is_dict=state["_is_dict"])


def _in_groups(product: Callable[[Any], Any], vectors: Any) -> Any:
    """The product of each row of the vectors, by a compiled loop over groups of one size."""
    import jax
    import jax.numpy as jnp

    n_vectors, length = vectors.shape
    group_size = rows_per_call(n_vectors, MAX_GROUP_SIZE)
    n_groups = math.ceil(n_vectors / group_size)
    padded = jnp.pad(vectors, ((0, n_groups * group_size - n_vectors), (0, 0)))
    by_group = jax.lax.map(jax.vmap(product), padded.reshape(n_groups, group_size, length))
    return by_group.reshape(n_groups * group_size, -1)[:n_vectors]


def _form_of_release_0_3(shapes: dict[Any, tuple[int, ...]], *, is_dict: bool) -> Form:
    """That release took an array or a flat dict of arrays, and kept only their shapes."""
    leaves: dict[Any, Form] = {key: Leaf(str(key), shape) for key, shape in shapes.items()}
    if is_dict:
        return Branch("", leaves, partial(dict_of, list(leaves)))
    return leaves["x"]


def _describe_variables(form: Form, x0: Any, xl: Any, xu: Any) -> Variables:
    guess = form.flat("x0", x0, missing=np.nan)
    if not np.isfinite(guess).all():
        raise ValueError("x0 holds NaN or inf; expected a finite guess.")

    names = variable_names(form)
    lower = form.flat("xl", xl, missing=-np.inf).copy()
    upper = form.flat("xu", xu, missing=np.inf).copy()
    crossed = np.flatnonzero(~(lower <= upper))
    if len(crossed):
        i = crossed[0]
        raise ValueError(f"The limits {lower[i]:g} and {upper[i]:g} leave {names[i]} no value.")
    return Variables(names, lower, upper, guess)


def _describe_outputs(names: dict[str, list[str]]) -> Outputs:
    """G has the limits (-inf, 0), and H has (0, 0)."""
    n_ieq_constr = len(names["G"])
    n_eq_constr = len(names["H"])
    return Outputs(
        objectives=names["F"],
        constraints=names["G"] + names["H"],
        lower=np.concatenate([np.full(n_ieq_constr, -np.inf), np.zeros(n_eq_constr)]),
        upper=np.zeros(n_ieq_constr + n_eq_constr),
        further=names["further"],
    )
