"""Stein control variates.

With ``g`` the gradient of the log density in the state and ``u`` an affine vector field,
``h = div u + u . g`` has mean zero for every value of the parameters. So for a fixed ``u``

    d/dtheta E f = (the usual estimator, on f - h) - E[u . dg/dtheta],

and ``u`` is fitted so that ``f - h``, the residual, hardly varies.
"""
