"""The models of the Lagrangian's Hessian, B. directions.py chooses among them.

dense.py         quasi-Newton matrices, for few variables
diagonal.py      their update for the outputs that are separable
large.py         measured Hessians and limited-memory BFGS, for many variables
remeasuring.py   when those Hessians are measured
exact.py         the Hessians that the user supplies

Each model gives the members' `subproblems`, and the `violation_curvature` for restoration steps. The dense
and the large one also `learn` from each step.
"""
