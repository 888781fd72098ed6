"""Two Bayesian optimisers, the rivals in `python examples/benchmark few`.

Each returns F and G of the points that it has evaluated, in their order.
"""

import warnings

import numpy as np
import optuna
import torch
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import SumMarginalLogLikelihood
from pymoo.core.problem import Problem

# The sizes in BoTorch's tutorial on multi-objective optimisation
MONTE_CARLO_SAMPLES = 128
RESTARTS = 10
RAW_SAMPLES = 512
OPTIONS = {"batch_limit": 5, "maxiter": 200}

NOISE_VARIANCE = 1e-6  # over that of the values; the model has no noise, but a factorisation needs some

torch.set_num_threads(1)
optuna.logging.set_verbosity(optuna.logging.ERROR)
warnings.simplefilter("ignore")


def by_optuna(problem: Problem, budget: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Optuna's GPSampler, which is told the constraints, and that the model has no noise."""
    all_F, all_G = [], []

    def objective(trial: optuna.Trial) -> list[float]:
        x = [trial.suggest_float(f"x{i}", *bounds) for i, bounds in enumerate(zip(*problem.bounds()))]
        F, G = problem.evaluate(np.array(x), return_values_of=["F", "G"])
        all_F.append(F)
        all_G.append(G)
        return F.tolist()

    def constraints(trial: optuna.trial.FrozenTrial) -> list[float]:
        return all_G[trial.number].tolist()

    sampler = optuna.samplers.GPSampler(
        seed=seed,
        deterministic_objective=True,
        constraints_func=constraints if problem.n_ieq_constr else None,
    )
    study = optuna.create_study(directions=["minimize"] * problem.n_obj, sampler=sampler)
    study.optimize(objective, budget)
    return np.array(all_F), np.array(all_G)


def by_botorch(
    problem: Problem, budget: int, seed: int, reference: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """BoTorch's qLogNEHVI, one point at a time, for the hypervolume below the point `reference`."""
    torch.manual_seed(seed)
    unit_box = torch.tensor([[0.0], [1.0]], dtype=torch.double).repeat(1, problem.n_var)

    def outputs(U: torch.Tensor) -> torch.Tensor:
        """-F and G, as BoTorch maximises."""
        X = problem.xl + U.numpy() * (problem.xu - problem.xl)
        F, G = problem.evaluate(X, return_values_of=["F", "G"])
        return torch.from_numpy(np.hstack([-F, G]))

    U = draw_sobol_samples(unit_box, n=2 * (problem.n_var + 1), q=1, seed=seed).squeeze(1)
    Y = outputs(U)
    while len(U) < budget:
        acquisition = _acquisition(U, Y, reference)
        new, _ = optimize_acqf(acquisition, unit_box, 1, RESTARTS, RAW_SAMPLES, OPTIONS)
        U = torch.cat([U, new.detach()])
        Y = torch.cat([Y, outputs(new.detach())])
    return -Y[:, : problem.n_obj].numpy(), Y[:, problem.n_obj :].numpy()


def _acquisition(
    U: torch.Tensor, Y: torch.Tensor, reference: np.ndarray
) -> qLogNoisyExpectedHypervolumeImprovement:
    """On a Gaussian process for each column of Y. The objectives' columns come first."""
    n_obj = len(reference)
    is_constraint = torch.arange(Y.shape[1]) >= n_obj
    Y = torch.where(is_constraint, Y / Y.std(dim=0), Y)  # as BoTorch smooths their edges over a fixed width
    processes = [SingleTaskGP(U, y, torch.full_like(y, NOISE_VARIANCE) * y.var()) for y in Y.split(1, dim=1)]
    model = ModelListGP(*processes)
    fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))

    constraints = [lambda samples, i=i: samples[..., i] for i in range(n_obj, Y.shape[1])]
    return qLogNoisyExpectedHypervolumeImprovement(
        model,
        ref_point=(-reference).tolist(),
        X_baseline=U,
        sampler=SobolQMCNormalSampler(torch.Size([MONTE_CARLO_SAMPLES])),
        objective=IdentityMCMultiOutputObjective(list(range(n_obj))),
        constraints=constraints or None,
        prune_baseline=True,
    )
