"""A result as a table."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pymoo.core.result import Result

from .sheet import Names, Sheet, names_at, require_distinct

if TYPE_CHECKING:
    import pandas as pd


def to_frame(
    result: Result, variables: Names = None, objectives: Names = None, constraints: Names = None
) -> pd.DataFrame:
    """A pandas table with a row for each design, sorted by the first objective.

    The columns are the variables, the objectives, the constraints, `status`, a `weight_...` for each
    objective, and `binding`, which names the active inequalities and bounds. The index is the design's row
    in ``result.X``.

    Parameters
    ----------
    result
        Of a run of `MOSQP`.
    variables, objectives, constraints
        Their names. By default these are x0, f0, g0, h0 and so on, or the keys of ``vars=``. The constraints
        are G and then H; the names of H may be left out.

    Examples
    --------
    >>> from pymoo.optimize import minimize
    >>> from pymoo.problems import get_problem
    >>> from pymoo_mosqp import MOSQP
    >>> result = minimize(get_problem("bnh"), MOSQP(pop_size=10), seed=1)
    >>> to_frame(result, variables=["a", "b"])["binding"][7]
    'b at max'
    """
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("to_frame() needs pandas. Install it with `pip install pandas`.") from error

    sheet = Sheet.of(result, variables, objectives, constraints)
    binding = names_at(sheet.binding_constraints | sheet.binding_bounds, len(sheet.rows))
    columns = [
        *sheet.variables.items(),
        *sheet.objectives.items(),
        *sheet.constraints.items(),
        ("status", sheet.status),
        *zip((f"weight_{name}" for name in sheet.objectives), sheet.weights.T),
        ("binding", [", ".join(names) for names in binding]),
    ]
    require_distinct(name for name, _ in columns)
    return pd.DataFrame(dict(columns), index=sheet.rows).infer_objects()
