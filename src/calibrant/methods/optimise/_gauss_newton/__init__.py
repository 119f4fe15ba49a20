"""Levenberg-Marquardt on a finite-difference Jacobian: for many parameters, and regularisation.

`search` is the entry point. `solver` decides which runs to make, from the steps of `step`, which
are solved in the subspace of `subproblem` under a regulariser of `regularisers`.
"""
