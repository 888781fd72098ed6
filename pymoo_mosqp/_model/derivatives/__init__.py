"""Where derivatives come from, and how they are checked. Begin with choice.py.

- choice.py picks, for each output, one of the sources in sources.py.
- differences.py has finite differences. sparse_differences.py, colouring.py and active_bounds.py save probes.
- jacobian_check.py, with central_slopes.py and drift.py, and hessian_check.py test what the user supplies.
- hessian_patterns.py, with hessian_candidates.py, measures the second derivatives of large models.
- separability.py finds the outputs of small models whose Hessians are diagonal.
"""
