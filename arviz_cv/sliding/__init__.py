"""Marginal densities with no bandwidth, by sliding each draw along a line.

Given the line x + s d through a draw, s has the density π(x + s d) / ∫ π(x + s d) ds. If a target
rises along the line, that gives its exact conditional density, whose mean over the draws is its
marginal density (Gelfand and Smith, 1990; Chen, 1994). Stein control variates then sharpen that
mean.
"""
