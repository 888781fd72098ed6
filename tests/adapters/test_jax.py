"""What JAX's users write."""

import pickle
import sys
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from formulas import count, solve
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from pymoo_mosqp import refine, to_frame
from pymoo_mosqp._store.fingerprint import ModelFingerprint
from pymoo_mosqp.adapters import JaxProblem
from pymoo_mosqp.adapters._products import Compression


@pytest.fixture(autouse=True)
def with_jaxs_default_precision():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)  # importing OpenMDAO switches it on
    yield
    jax.config.update("jax_enable_x64", before)


def test_it_is_compiled_in_double_precision_and_leaves_the_global_setting():
    traces = []

    def model(x):
        traces.append(x)
        return {"F": [(x["a"] ** 2).sum() + x["b"] ** 2, ((x["a"] - 1) ** 2).sum() + 1e-12 * x["b"]]}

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


@pytest.mark.parametrize("n", [37, 131])
def test_a_dense_hessian_is_whole_whatever_its_size(n):
    A = np.random.default_rng(0).normal(size=(n, n))
    problem = JaxProblem(lambda x: {"F": [((A @ x) ** 2).sum(), (x**3).sum()]}, np.ones(n))
    for x in np.ones(n), np.linspace(0, 1, n):
        hessian = problem.hessian(x, np.array([1.0, 2.0]), np.empty(0))
    assert not sparse.issparse(hessian)
    np.testing.assert_allclose(hessian, 2 * A.T @ A + 12 * np.diag(x), atol=1e-10)


def test_a_value_does_not_depend_on_its_batch_and_padding_is_not_run():
    calls = []

    def noted(x):
        calls.append(x)
        return np.sin(x)

    def model(x):
        return {"F": jnp.exp(jax.pure_callback(noted, jax.ShapeDtypeStruct(x.shape, x.dtype), x))}

    problem = JaxProblem(model, np.zeros(2))
    X = np.random.default_rng(0).random((21, 2))
    calls.clear()
    together = problem.evaluate(X)
    assert len(calls) == len(X)
    np.testing.assert_array_equal(together, [problem.evaluate(x) for x in X])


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
        (lambda x: {"F": x, "note": "text"}, {}, "a str as 'note'"),
        (lambda x: {"F": x}, {"xl": [0, 0, 0]}, r"xl has shape \(3,\)"),
        (lambda x: {"F": x}, {"xu": {"y": 1}}, "key 'y'"),
    ],
)
def test_what_cannot_be_taken_is_refused_by_name(model, bounds, named):
    with pytest.raises(ValueError, match=named):
        JaxProblem(model, np.zeros(2), **bounds)


DRAWS = {
    "normal": lambda: jax.random.normal(jax.random.key(0), (2,)),
    "faint, in a jitted function": lambda: 1e-5 * jax.jit(jax.random.uniform)(jax.random.PRNGKey(0)),
    "integers": lambda: jax.random.randint(jax.random.key(0), (2,), 0, 1000) / 1000,
    "long seed": lambda: jax.random.uniform(jax.random.key(2**40), (2,), jnp.float32),
}


@pytest.mark.parametrize("draw", DRAWS)
def test_random_numbers_are_those_of_the_users_own_call(draw):
    def model(x):
        return {"F": x + DRAWS[draw]()}

    problem = JaxProblem(model, np.ones(2))
    assert problem.evaluate(np.zeros(2)) == pytest.approx(np.array(model(jnp.zeros(2))["F"]), rel=1e-6)
    assert "other random numbers" in problem.remark


def test_draws_that_do_not_depend_on_the_precision_keep_it_double():
    problem = JaxProblem(lambda x: {"F": x + jax.random.uniform(jax.random.key(0), (), jnp.float32)}, [0, 0])
    assert np.diff(problem.evaluate(np.array([0, 1e-10]))) == pytest.approx(1e-10, rel=1e-4, abs=0)
    assert not problem.remark


@pytest.mark.parametrize("has_x64", [False, True])
def test_a_model_that_needs_single_precision_is_solved_in_it(has_x64):
    jax.config.update("jax_enable_x64", has_x64)
    state = jnp.zeros(2, jnp.float32)

    def lag(x):
        y = jax.lax.scan(lambda y, _: (0.5 * y + 0.5 * x, None), state, None, length=30)[0]
        return {"F": [y @ y, (y - 1) @ (y - 1)]}

    result = solve(JaxProblem(lag, state, -2, 2), pop_size=5)
    assert np.sqrt(result.F / 2).sum(1) == pytest.approx(np.ones(5), abs=1e-3)
    assert "The gradients have single precision" in result.message
    assert "cannot be traced in double precision" in result.message


def test_an_error_in_the_function_passes_through():
    with pytest.raises(ZeroDivisionError):
        JaxProblem(lambda x: 1 / 0, np.zeros(2))


@pytest.fixture
def module(tmp_path, monkeypatch):
    """A pickle holds only the name of a function from a module, and none of its globals."""
    (tmp_path / "jax_model.py").write_text("""
import jax, numpy as np
target, weights, power = 1.0, np.ones(2), 2
def step(total, x): return total + (weights * (x - target) ** power).sum(), None
def model(x): return {"F": [x @ x, jax.lax.scan(step, 0.0, x[None])[0]]}
""")
    monkeypatch.syspath_prepend(tmp_path)
    yield __import__("jax_model")
    del sys.modules["jax_model"]


CHANGES = {
    "number": (lambda module: setattr(module, "target", 3.0), 18),
    "array in place": (lambda module: module.weights.fill(2), 4),
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_snapshot_outlasts_a_change_which_a_new_run_notices(module, change):
    problem = JaxProblem(module.model, np.zeros(2), -5, 5)
    alter, new_value = CHANGES[change]
    alter(module)
    for old in problem, pickle.loads(pickle.dumps(problem)):
        assert old.evaluate(np.zeros((5, 2)))[:, 1].tolist() == [2] * 5
    with pytest.raises(ValueError, match="has changed since"):
        solve(problem)
    new = JaxProblem(module.model, np.zeros(2), -5, 5)
    assert new.evaluate(np.zeros(2))[1] == new_value
    assert ModelFingerprint(new).digest != ModelFingerprint(problem).digest


def test_a_result_is_refined_on_its_snapshot_and_a_copy_refuses_other_operations(module):
    problem = JaxProblem(module.model, np.zeros(2), -5, 5)
    result = solve(problem, pop_size=3)
    module.target, module.power = 3.0, 4
    assert refine(result, pop_size=5).X.max() == pytest.approx(1, abs=1e-4)
    with pytest.raises(RuntimeError, match="does other operations"):
        pickle.loads(pickle.dumps(problem)).evaluate(np.zeros(2))


def test_a_change_behind_a_callback_is_noticed_by_its_values():
    scale = np.ones(2, np.float32)

    def model(x):
        return {"F": jax.pure_callback(lambda x: scale * np.asarray(x), x, x, vmap_method="sequential")}

    problem = JaxProblem(model, np.ones(2))
    problem.require_current()
    scale[0] = 2
    with pytest.raises(ValueError, match="has changed since"):
        problem.require_current()


def test_a_function_that_draws_from_numpy_keeps_its_first_draw():
    rng = np.random.default_rng(0)
    problem = JaxProblem(lambda x: {"F": [(x[0] - rng.random()) ** 2, (x[0] + 1) ** 2]}, [0.0], -2, 2)
    first = np.random.default_rng(0).random()
    assert solve(problem, pop_size=3).X.max() == pytest.approx(first, abs=1e-4)


class Layer(NamedTuple):
    W: object
    b: object


@jax.tree_util.register_dataclass
@dataclass
class Gains:
    p: object
    i: object


def test_any_pytree_is_a_guess_and_a_bound():
    x0 = {"z": [Layer(np.ones((1, 2)), 2), (np.full(2, 3.0), None)], "gains": Gains(4.0, [5, 6])}
    xl = {"z": [Layer(-1, None), -2], "gains": Gains(None, [-3, -4])}

    def model(x):
        return {"F": [x["z"][0].W.sum() + x["z"][1][0][1], x["gains"].i @ x["gains"].i]}

    problem = JaxProblem(model, x0, xl, {"gains": {"p": 9}})
    names = "z[0].W[0] z[0].W[1] z[0].b z[1][0][0] z[1][0][1] gains.p gains.i[0] gains.i[1]"
    assert problem.variable_names == names.split()
    assert problem.xl.tolist() == [-1, -1, -np.inf, -2, -2, -np.inf, -3, -4]
    assert np.flatnonzero(problem.xu == 9).tolist() == [5]
    for one in problem, pickle.loads(pickle.dumps(problem)):
        assert one.evaluate(one.x0).tolist() == [5, 61]
        assert one.unpack(np.arange(8))["gains"].p == 5
    with pytest.raises(ValueError, match="xl has 3 entries for z; expected 2"):
        JaxProblem(model, x0, {"z": [0, 0, 0]})


def test_further_keys_are_fields_and_columns_that_need_no_derivatives():
    def model(x):
        size = jax.pure_callback(np.abs, x, x, vmap_method="sequential")
        return {"F": [x @ x, (x - 1) @ (x - 1)], "size": size, "more": {"undefined": jnp.sqrt(x[0] - 9)}}

    result = solve(JaxProblem(model, np.zeros(2), -2, 2), pop_size=4)
    table = to_frame(result)
    assert "4 converged. The run finished its work. Gradients: JAX" in result.message
    assert table["size[1]"].to_numpy() == pytest.approx(table["x[1]"].abs().to_numpy(), abs=1e-6)
    assert np.isnan(result.opt.get("more.undefined")).all()


def random_tree(rng, depth=2):
    if depth == 0 or rng.random() < 0.3:
        return rng.normal(size=rng.integers(1, 3, rng.integers(3)))
    first, second = random_tree(rng, depth - 1), random_tree(rng, depth - 1)
    trees = {"b": first, "a": second}, [first, second], (first,), Layer(first, second), Gains(first, second)
    return trees[rng.integers(len(trees))]


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.integers(0, 1000))
def test_values_and_feasibility_are_jaxs_own_on_random_models(seed):
    rng = np.random.default_rng(seed)
    x0 = random_tree(rng)
    weights = jax.tree.map(lambda leaf: rng.normal(size=(5, leaf.size)), x0)
    bend, is_random = rng.choice([jnp.sin, jnp.square, jax.nn.relu]), rng.random() < 0.5

    def model(x):
        y = sum(jax.tree.leaves(jax.tree.map(lambda W, leaf: W @ bend(leaf.ravel()), weights, x)))
        y = y + jax.random.normal(jax.random.key(seed), (5,)) if is_random else y
        return {"H": y[4], "G": {"second": y[3] - 1, "first": y[2] - 1}, "F": y[:2]}

    problem = JaxProblem(model, x0)
    X = rng.normal(size=(5, problem.n_var))
    for x, F, G, H in zip(X, *problem.evaluate(X)):
        own = jax.jit(model)(problem.unpack(x))
        limits = np.array([own["G"]["second"], own["G"]["first"]])
        assert np.hstack([F, G, H]) == pytest.approx(np.hstack([own["F"], limits, own["H"]]), abs=1e-4)
        assert (G <= 0).all() == (limits <= 0).all()


def test_a_design_unpacks_without_the_trace_however_often_the_problem_was_pickled():
    problem = JaxProblem(lambda tree: {"F": [tree["a"] @ tree["a"]]}, {"a": np.ones(2)})
    for _ in range(2):
        problem = pickle.loads(pickle.dumps(problem))
    problem._sealed = "JAX is missing"
    assert problem.unpack(np.array([3.0, 4.0]))["a"].tolist() == [3, 4]
