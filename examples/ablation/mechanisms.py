"""Each mechanism of the default method, and the patch that switches it off. None of these names is public."""

from contextlib import nullcontext
from dataclasses import replace
from unittest.mock import patch

import numpy as np

from pymoo_mosqp._base.table import empty_cells
from pymoo_mosqp._front import launch
from pymoo_mosqp._front.filling import targets
from pymoo_mosqp._front.search.coordinate import Findings
from pymoo_mosqp._front.state import FrontState
from pymoo_mosqp._front.surrogate.kernel import LINEAR_WARP_WIDTH, Kernel
from pymoo_mosqp._sqp.settings import Settings

PLACEBO = "Nothing (placebo)"


def replaced(name, value):
    return lambda: patch(f"pymoo_mosqp.{name}", value)


def skipped(name, result=lambda *args: None):
    """A task that evaluates nothing takes the named one's place."""

    def task(*args, **kwargs):
        return result(*args)
        yield

    return replaced(name, task)


def setting(**changes):
    original = FrontState.__post_init__

    def changed(run):
        run.settings = replace(run.settings, **changes)
        original(run)

    return lambda: patch.object(FrontState, "__post_init__", changed)


def other_random_numbers(run):
    """The starts stay the same, as they do when a mechanism is switched off."""
    run.draws += 1
    return np.random.default_rng([run.seed, run.draws + 10**6 * (run.draws > 1)])


def launched_without_curvature(*args):
    members = launch.launched(*args)
    members.curvature[:] = None
    return members


def tuned_without_warp(self, U, y, centre, min_width, tuned=Kernel.tuned):
    with patch(
        "pymoo_mosqp._front.surrogate.kernel.np.quantile",
        lambda offsets, _: LINEAR_WARP_WIDTH * offsets.max(),
    ):
        return tuned(self, U, y, centre, min_width)


def no_members(front, *args):
    return front.members[:0]


OF_THE_METHOD = {
    "Second-order correction": setting(second_order_correction=False),
    "Shrinking ρ at the minima": setting(min_rho=Settings.rho),
    "Bundles": setting(max_pieces=0),
    "Scale factors": skipped("_front.rescaling.measure_scale_factors"),
    "Finding quantised inputs": skipped("_front.rescaling.seek_quantisation"),
    "Two steps of differences": replaced("_model.scales.calibration._coarse_block", lambda *args: None),
    "One difference for all bounds": skipped(
        "_front.launch.jacobians_at_active_bounds", lambda scaling, points, *args: empty_cells(len(points))
    ),
    "Predictor steps": skipped("_front.filling.predictor.predict"),
    "Projected iterates": skipped("_front.filling.predictor._project_members"),
    "Inherited Hessians": lambda: patch.object(targets, "launched", launched_without_curvature),
    "Diagonal Hessians": skipped("_front.derivative_setup.find_separable_outputs"),
    "Damping": setting(damping=0),
    "Starts on a spline": replaced("_front.filling.curved_starts.KERNELS", ()),
    "Small waves": replaced("_front.filling.targets.SLOW_GROWTH", targets.FAST_GROWTH),
    "Borrowed Jacobians": replaced("_front.launch.BORROWED_STEPS", 0),
    "Continuation": replaced(
        "_front.filling.continuation.Continuation.propose", lambda self, front, *_: no_members(front)
    ),
}
OF_THE_SEARCH = {
    "Isolated points": replaced(
        "_front.filling.targets.Targets._follow_isolated", lambda self, front, *_: no_members(front)
    ),
    "Multistart": skipped("_front.search.schedule.multistart", no_members),
    "Starts without constraints": skipped("_front.search.schedule.relaxation", no_members),
    "Coordinate search": skipped(
        "_front.search.schedule.coordinate_search", lambda front, *_: Findings(no_members(front), True, False)
    ),
    "CMA-ES": skipped("_front.search.schedule.cma_restart", no_members),
    "Genetic algorithm": skipped("_front.search.schedule.next_population", lambda front, work, known: known),
}
OF_THE_SURROGATE = {
    "Surrogate": nullcontext,  # the option switches it off
    "Steps on the surrogate": replaced("_front.surrogate.predicted_problem.STEPS_PER_BATCH", 0),
    "Warped outputs": replaced("_front.surrogate.kernel.Kernel.tuned", tuned_without_warp),
    "Optimism": replaced("_front.surrogate.phase.OPTIMISM_RATE", 0),
    "Caution": replaced("_front.surrogate.phase.CAUTION_CHOICES", (0.0,)),
    "The surrogate's Hessians": replaced(
        "_front.surrogate.phase.Surrogate.curvatures", lambda self, front: empty_cells(len(front.archive))
    ),
}
SWITCHES = {
    None: nullcontext,
    PLACEBO: replaced("_run.MethodRun.random", other_random_numbers),
    **OF_THE_METHOD,
    **OF_THE_SEARCH,
    **OF_THE_SURROGATE,
}
