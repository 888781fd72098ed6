"""What JAX's users write."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from formulas import count, solve
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from pymoo_mosqp.adapters import JaxProblem
from pymoo_mosqp.adapters._products import Compression


def test_it_is_compiled_in_double_precision_and_leaves_the_global_setting(request):
    traces = []

    def model(x):
        traces.append(x)
        return {"F": [(x["a"] ** 2).sum() + x["b"] ** 2, ((x["a"] - 1) ** 2).sum() + 1e-12 * x["b"]]}

    before = jax.config.jax_enable_x64
    request.addfinalizer(lambda: jax.config.update("jax_enable_x64", before))
    jax.config.update("jax_enable_x64", False)  # importing OpenMDAO switches it on
    problem = JaxProblem(model, {"a": np.ones((2, 2)), "b": 3}, xl={"b": 1})
    result = solve(problem, pop_size=20)
    assert count(result, "converged") == 20
    assert len(traces) < 10
    assert jnp.ones(1).dtype == np.float32
    assert problem.evaluate(problem.x0)[1] == pytest.approx(3e-12, rel=1e-12, abs=0)
    assert problem.variable_names == ["a[0,0]", "a[0,1]", "a[1,0]", "a[1,1]", "b"]
    assert problem.unpack(result.X[0])["a"] == pytest.approx(np.zeros((2, 2)), abs=1e-4)


def test_a_large_model_has_sparse_derivatives():
    def chain(x):
        time, y = x[0], x[1:]
        return {"F": [time, (y**2).sum()], "H": y[1:] - y[:-1] + time / 300 * y[1:] ** 2}

    problem = JaxProblem(chain, np.ones(301), np.r_[0, 1, np.zeros(299)], 2)
    result = solve(problem, pop_size=6)
    assert count(result, "converged") == 6
    assert sparse.issparse(problem.jacobian(result.X[1]))
    assert problem.hessian(result.X[1], np.ones(2), np.ones(299)).nnz == 300 + 2 * 299


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 1000))
def test_compression_follows_a_pattern_that_changes(seed):
    rng, compression = np.random.default_rng(seed), Compression((150, 60))
    masks = rng.random((2, 150, 60)) < 0.03
    masks[:, 0] = True
    for mask in masks[[0, 0, 1, 0, 1]]:
        A = mask * rng.normal(size=mask.shape)
        found = compression.matrix(lambda V, A=A: V @ A.T, lambda W, A=A: W @ A)
        np.testing.assert_allclose(found.toarray(), A, atol=1e-12)


def test_what_jax_cannot_differentiate_gets_differences():
    def model(x):
        square = jax.pure_callback(
            np.square, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="sequential"
        )
        return {"F": [square.sum(), ((x - 1) ** 2).sum()]}

    result = solve(JaxProblem(model, np.zeros(2), -2, 2), pop_size=4)
    assert "4 converged" in result.message
    assert "forward" in result.message


def test_a_while_loop_and_a_custom_rule_keep_their_first_derivatives():
    @jax.custom_vjp
    def square(x):
        return x**2

    square.defvjp(lambda x: (x**2, x), lambda x, cotangent: (2 * x * cotangent,))

    def looped(x):
        return jax.lax.while_loop(lambda state: state[0] < 1, lambda state: (1, state[1] ** 2), (0, x))[1]

    for squared in square, looped:
        problem = JaxProblem(lambda x, f=squared: {"F": [f(x).sum(), f(x - 1).sum()]}, np.zeros(2), -2, 2)
        assert "4 converged. The run finished its work. Gradients: JAX" in solve(problem, pop_size=4).message


@pytest.mark.parametrize(
    ("model", "bounds", "named"),
    [
        (lambda x: x, {}, "key 'F'"),
        (lambda x: {"F": x, "g": x}, {}, "key 'g'"),
        (lambda x: {"F": x}, {"xl": [0, 0, 0]}, r"xl has shape \(3,\)"),
        (lambda x: {"F": x}, {"xu": {"y": 1}}, "key 'y'"),
    ],
)
def test_what_cannot_be_taken_is_refused_by_name(model, bounds, named):
    with pytest.raises(ValueError, match=named):
        JaxProblem(model, np.zeros(2), **bounds)
