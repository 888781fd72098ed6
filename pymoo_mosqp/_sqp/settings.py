"""The numbers that steer a step, and the scales in which it works."""

from __future__ import annotations

from dataclasses import dataclass

from .._base.table import Array, Mask
from .._model.scales.scaling import Scaling
from .._model.shape import Shape

DEFAULT_TOL = 1e-5
# The default where gradients come from differences. A further digit costs about a quarter more evaluations,
# and seldom changes an objective by more than 1e-6 of its range.
DEFAULT_TOL_FOR_DIFFERENCES = 1e-4
FIXED_OBJECTIVE_NOISE_FACTOR = 4  # times its noise: a further allowance for a fixed objective


@dataclass(frozen=True)
class Settings:
    """The tuned numbers of a step.

    Objectives are measured in their scales, steps in scaled variables, and constraints as distances in those.
    """

    tol: float = DEFAULT_TOL  # the largest criticality of a converged point
    qp_solver: str = "auto"

    # --- The subproblem

    # The augmentation coefficient, which is the least weight of an objective. It rules out weakly efficient
    # points.
    rho: float = 1e-4
    # pymoo allows inequalities no tolerance, so a step aims this far inside them.
    margin: float = 1e-9
    # A variable's slope is cut to this multiple of the steepest slope among the variables off their bounds.
    # More would cost the QP its accuracy.
    max_slope_ratio: float = 100
    # The first trust radius. Over one scale factor, an objective bends by about its scale.
    first_radius: float = 1.0
    # After a full step, the radius is at least this multiple of it. The usual 2 is slow to cross decades.
    radius_growth: float = 4.0
    # Inherited Hessians get this multiple of residual / radius on their diagonal. So a step in a direction
    # without curvature goes at most half of the way to the edge of the trust region.
    damping: float = 2.0

    # --- The line search

    # The paper's beta. It is small, so that full steps usually pass.
    armijo_slope: float = 1e-4
    # The most trial points. Each that fails shortens the step 2 to 10 times, unless it leads to a correction.
    max_trials: int = 10
    # Whether a step that curved constraints spoil is corrected.
    second_order_correction: bool = True

    # --- Hessians with many variables

    # Their sparsity is detected after so many steps of one member, which cost about as much as the detection.
    steps_before_detection: int = 25
    # A measurement waits one step for each so many Jacobians that it costs.
    colours_per_step: int = 20
    # A step that cuts the criticality to this share shows that the Hessians still serve.
    fast_convergence_ratio: float = 0.1

    # --- The test of convergence

    # The weight of the complementarity gap in the criticality. The gap is an error in the objectives, whereas
    # the residual enters them only squared.
    gap_weight: float = 100
    # An objective with a smaller weight hardly shows in the residual, so the tolerance shrinks in proportion.
    small_objective_weight: float = 0.01
    # How exactly a fixed objective must have its value.
    fixed_objective_tolerance: float = 1e-7

    # --- Idle steps, which are those that gain next to nothing

    # A member stops after so many in a row. A shortened step counts twice.
    max_idle_steps: int = 3
    # A criticality below this share of the least one so far clears the count, for a member on the front.
    progress_ratio: float = 0.7
    # A member counts as on the front if it is less than this far behind it.
    on_front_distance: float = 1e-3
    # A step should gain this multiple of the squared residual. A smooth step gains far more, unlike one at
    # a kink.
    gain_per_squared_residual: float = 1e-3
    # However large the residual is, it calls for no more gain than this.
    max_gain_for_residual: float = 1e-4
    # A step should also gain this share of the member's distance behind the front.
    gain_per_distance: float = 0.03
    # A restoration step should gain this share of the violation.
    gain_per_violation: float = 1e-5

    # --- Kinks

    # The most pieces in a bundle, each of which costs a Jacobian a step. With 0, kinks stall the members.
    max_pieces: int = 12
    # Wider steps of differences, as noise calls for, blur a kink into a bend.
    max_difference_step_at_kinks: float = 1e-4

    # --- Individual minima

    # rho is multiplied by this for as long as it holds a member back.
    rho_reduction: float = 0.01
    # It is not reduced once it has come down to this.
    min_rho: float = 1e-60
    # A member with a larger trust radius needs new scale factors more than it needs a smaller rho.
    max_radius_for_reduction: float = 1e4
    # A gain of less than this share of the objective's value is not worth a longer front.
    min_relative_gain: float = 1e-7
    # The least extension of the front for which rho is reduced. It is less where steps are cheap.
    min_front_extension: float = 1e-3

    # --- Projection onto the constraints

    # A move of up to this length keeps the derivatives valid, as it is about a step of differences.
    max_negligible_move: float = 1e-7
    # The longest move with which a member that has stopped outside is projected.
    max_projection_move: float = 0.05


@dataclass(frozen=True)
class Frame:
    """All that a step knows of the problem and of the front."""

    scaling: Scaling
    objective_scales: Array  # (n_obj,) of the objectives
    equality_tolerance: Array  # (n_eq,) in the user's units
    settings: Settings
    region_zoom: Array | None = (
        None  # (n_obj,) the whole front's range over `scale`, if that is a region's range
    )

    @property
    def shape(self) -> Shape:
        return self.scaling.shape

    @property
    def fixed_objective_tolerances(self) -> Array:
        """How exactly each objective can be fixed at a value, in the user's units."""
        noise = self.scaling.outputs.noise[: len(self.objective_scales)]
        return (
            self.settings.fixed_objective_tolerance * self.objective_scales
            + FIXED_OBJECTIVE_NOISE_FACTOR * noise
        )

    def feasible(self, values: Array) -> Mask:
        return self.shape.violation(values, self.equality_tolerance) == 0
