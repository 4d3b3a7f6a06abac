"""Choosing a few equally weighted draws that have the moments and quantiles of the posterior.

For features φ with known means μ, the n draws S are chosen to make |Σ_S φ - n μ|² small. That is
the squared maximum mean discrepancy under the kernel φ(x)·φ(y), as in kernel thinning (Dwivedi and
Mackey, 2021). As in cube thinning (Chopin and Ducrocq, 2021), μ comes from control variates.
"""
