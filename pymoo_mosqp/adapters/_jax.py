"""A JAX function as a pymoo problem: compiled, over whole batches, and in double precision."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._matrices import SMALL, Matrix
from .._pymoo.adapter import Adapter, Outputs, Variables
from .._table import Array
from ._common import DENSE_VARIABLES, element_names, most_hessian_entries, tool
from ._products import Compression

BATCH = 16  # points in one call; each size of a batch would be compiled anew


class JaxProblem(Adapter):
    """Minimise ``F`` subject to ``G <= 0`` and ``H == 0``, where ``function(x)`` returns a dict of those.

    Parameters
    ----------
    function
        Of one point, which has the form of `x0`. Each of "F", "G" and "H" is an array, a list, or a dict by
        name; the last two may be left out. It must be fit for ``jax.jit``.
    x0
        The guess: an array of any shape, or a dict of arrays by name.
    xl, xu
        The bounds: a number, or in the form of `x0`. A dict may leave out variables that have none.
    **kwargs
        For pymoo's `Problem`, such as `elementwise_runner`.
    """

    __module__ = "pymoo_mosqp.adapters"
    tool = "JAX"
    x0: Array

    def __init__(
        self, function: Callable[[Any], Any], x0: Any, xl: Any = None, xu: Any = None, **kwargs: Any
    ) -> None:
        jax = tool("jax", "jax")
        self._is_dict = isinstance(x0, Mapping)
        parts = x0 if self._is_dict else {"x": x0}
        self._shapes = {name: np.shape(part) for name, part in parts.items()}
        guess = self._flat("x0", x0, np.nan)
        if not np.isfinite(guess).all():
            raise ValueError("x0 holds NaN or inf; expected a finite guess.")
        names: dict[str, list[str]] = {}
        with _double():
            jax.eval_shape(lambda x: names.update(_output_names(function(self.unpack(x)))), guess)
        counts = len(names["G"]), len(names["H"])
        variables = [one for name, shape in self._shapes.items() for one in element_names(str(name), shape)]
        super().__init__(
            function,
            Variables(variables, self._flat("xl", xl, -np.inf), self._flat("xu", xu, np.inf), guess),
            Outputs(
                names["F"], names["G"] + names["H"], np.repeat([-np.inf, 0], counts), np.zeros(sum(counts))
            ),
            **kwargs,
        )

    def unpack(self, x: Any) -> Any:
        """A design in the form of `x0`, as the function takes it."""
        parts, start = {}, 0
        for name, shape in self._shapes.items():
            parts[name] = x[start : (start := start + int(np.prod(shape)))].reshape(shape)
        return parts if self._is_dict else parts["x"]

    def _flat(self, argument: str, given: Any, missing: float) -> Array:
        parts = given if isinstance(given, Mapping) else dict.fromkeys(self._shapes, given)
        for name in parts.keys() - self._shapes.keys():
            raise ValueError(f"{argument} has the key {name!r}, which x0 lacks.")
        flat = []
        for name, shape in self._shapes.items():
            part = np.asarray(missing if parts.get(name) is None else parts[name], dtype=float)
            try:
                flat.append(np.broadcast_to(part, shape).ravel())
            except ValueError:
                raise ValueError(f"{argument} has shape {part.shape} for {name}; expected {shape}.") from None
        return np.concatenate(flat)

    def _traced(self, x: Any) -> Any:
        """The outputs of one point, as a vector."""
        import jax.numpy as jnp

        out = self._recipe(self.unpack(x))
        return jnp.concatenate([jnp.ravel(part) for key in "FGH" for part in _parts(out.get(key))]).astype(
            float
        )

    @cached_property
    def _compiled(self) -> dict[str, Callable[..., Any]]:
        """Each is compiled when it is first called."""
        import jax

        f = self._traced

        def gradient(multipliers: Any) -> Any:
            return jax.grad(lambda x: multipliers @ f(x))

        functions = {
            "values": jax.vmap(f),
            "forward": jax.jacfwd(f),
            "reverse": jax.jacrev(f),
            "hessian": lambda x, multipliers: jax.jacfwd(gradient(multipliers))(x),
            "right": lambda x, V: jax.vmap(lambda v: jax.jvp(f, (x,), (v,))[1])(V),
            "left": lambda x, W: jax.vmap(jax.vjp(f, x)[1])(W)[0],
            "bends": lambda x, m, V: jax.vmap(lambda v: jax.jvp(gradient(m), (x,), (v,))[1])(V),
        }
        return {name: jax.jit(function) for name, function in functions.items()}

    def _call(self, name: str, *arguments: Array) -> Array:
        with _double():
            return np.array(self._compiled[name](*(np.asarray(own, dtype=float) for own in arguments)))

    def _outputs(self, X: Array) -> Array:
        """Batches come in two sizes, so the last is filled with copies."""
        size = 1 if len(X) < BATCH / 4 else BATCH
        batches = np.resize(X, (-(-len(X) // size), size, X.shape[1]))
        return np.vstack([self._call("values", batch) for batch in batches])[: len(X)]

    @cached_property
    def _compressions(self) -> tuple[Compression, Compression]:
        """Of the Jacobian and of the Hessian."""
        n, count = self._counts
        return Compression((count, n)), Compression((n, n))

    def _jacobian(self, x: Array) -> Matrix:
        if min(self._counts) <= SMALL or len(self._modes) < 2:
            return self._call(self._modes[0], x)
        return self._compressions[0].matrix(partial(self._call, "right", x), partial(self._call, "left", x))

    def _hessian(self, x: Array, multipliers: Array) -> Matrix:
        if len(x) <= SMALL:
            return self._call("hessian", x, multipliers)
        products = partial(self._call, "bends", x, multipliers)
        return self._compressions[1].matrix(products, products)

    @cached_property
    def _modes(self) -> list[str]:
        """The ways in which JAX can differentiate the function, the cheaper first."""
        modes = ["forward", "reverse"] if self._counts[0] <= self._counts[1] else ["reverse", "forward"]
        return [mode for mode in modes if self._can(mode, self.x0)]

    @property
    def has_jacobian(self) -> bool:
        return bool(self._modes)

    @cached_property
    def has_hessian(self) -> bool:
        """Whether JAX can differentiate twice, and the Hessian near the guess is small or sparse."""
        n, count = self._counts
        if not self._can("hessian", self.x0, np.ones(count)):
            return False
        x = np.clip(self.x0 + 1e-3 * (np.abs(self.x0) + 1e-3) * np.sin(1 + np.arange(n)), self.xl, self.xu)
        products = partial(self._call, "bends", x, 2 + np.sin(np.arange(count)))
        return (
            n <= DENSE_VARIABLES or self._compressions[1].whole(products, most_hessian_entries(n)) is not None
        )

    def _can(self, name: str, *arguments: Any) -> bool:
        """Callbacks have no derivatives, and while loops and custom rules only some."""
        import jax

        try:
            with _double():
                jax.eval_shape(self._compiled[name], *arguments)
        except (TypeError, ValueError, NotImplementedError):
            return False
        return True


def _double() -> Any:
    """A context of double precision, for this thread alone."""
    import jax.experimental

    return (jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64)(
        True
    )  # moved in 0.8


def _parts(output: Any) -> list[Any]:
    import jax.numpy as jnp

    if isinstance(output, (Mapping, list, tuple)):
        return [
            part
            for own in (output.values() if isinstance(output, Mapping) else output)
            for part in _parts(own)
        ]
    return [] if output is None else [jnp.asarray(output)]


def _output_names(out: Any) -> dict[str, list[str]]:
    if not (isinstance(out, Mapping) and "F" in out):
        raise ValueError(
            "The function must return a dict with the key 'F', and with 'G' and 'H' for constraints."
        )
    for key in out.keys() - set("FGH"):
        raise ValueError(f"The function returned the key {key!r}; expected only 'F', 'G' and 'H'.")

    def size(output: Any) -> int:
        return sum(part.size for part in _parts(output))

    names = {key: element_names(key.lower(), (size(out.get(key)),)) for key in "GH"}
    names["F"] = [f"f{j}" for j in range(size(out["F"]))]
    for key, output in out.items():
        if isinstance(output, Mapping):
            names[key] = [
                one for name, own in output.items() for one in element_names(str(name), (size(own),))
            ]
    return names
