"""Every chosen number that decides a reported error.

Each ends with the coverage of 95% intervals when it is halved, as it is, and when it is doubled, on
the set of problems that is named. ``python -m benchmarks.error_constants`` measures those.
"""

# Any estimate

LARGEST_GAIN = 1e6
"""No error is reported below a thousandth of the plain one. That is a policy: below it lie a
model's own constants in single precision, and mass too rare for any sample to show."""
CHANCE_GAP = 2.8
"""In errors. A rival estimate further off widens the error. Chance passes it once in 200 times."""
RIVAL_SHARE = 0.6
"""Of the distance to that rival. Above 1 / 1.96, the 95% interval holds the rival."""
AS_PRECISE = 2
"""A fit on the chain is a rival if its held-out variance is within this factor of the best."""
RIVAL = 10.0
"""Any other estimate is a rival if its error is within this factor of the best."""
DISAGREEMENT = 6.0
"""In errors, between the chain and the importance sample. Chance passes it once in 500 million."""

# The spread of a residual

TAIL_WEIGHT = 4
"""Times the sum of the squared shares of a variance, it is one over its degrees of freedom.
Satterthwaite's weight is 1 / 3 for normal terms, but a run understates how heavy its own tail
is."""
MOST_FOR_TAILS = 1 / 8
"""The limit of that. Intervals miss when the rare large values are absent from a run, not when one
is present. So the allowance comes at the first sign of such a tail, and then grows no further."""
BETWEEN_CHAINS = 0.01
"""The p value below which the variance between chains takes the place of that within them."""

# Biases that control variates are known to leave

MISPLACED_KINK = 1.5
"""In sd over draws. A kink is only known to lie between two draws."""
HIDDEN_WALL = 2.0
"""In sd times √d over draws. Without a gradient, a slanted wall that cuts off about d draws' worth
cannot be told from chance."""
UNSEEN_NECK = 10
"""In residuals over effective draws. A neck hides about three of those, at thrice the residual."""
NECK_RESIDUAL = 1.2
"""The mean residual in a missed neck over the usual one, for a fit that was made to hold there."""

# Mass that the draws lack

SPARSE_TAIL = 0.25
"""A tail counts as missed as far as the draws give it less than this share of its due."""
BORDER_SLACK = 0.07
"""Its border is where all but this share of the shortfall is reached. Further in, chance adds."""
TAIL_GAP = (25, 13.0)
"""The draws, and the effective draws, that a tail has to lack. The latter rises with log d."""
NECK_GAP = (8, 25)
"""A sampler shuns a neck, so the errors allow for fewer lacking draws. The user hears of more."""
SEEN_TAIL = 20
"""So many outermost draws show how a target goes on."""
LEAST_SIZE = 0.1
"""In sd. It is added to a target's size there, so that one near its mean shows no rate of
growth."""
FASTER_THAN_LINEAR = 0.3
"""A target whose power of the distance exceeds 1 by this may be an exponential."""
STEEPENING = 0.5
"""An exponential's power goes on rising, so it is then taken to be larger by this share."""
STEEPEST_GROWTH = 6.0
"""The highest such power."""

# The regression on an importance sample

POINTS_FOR_A_VARIATE = 3
"""In Kish's effective points. With about one, the fit's bias is several times its error, and the
jackknife shows only half of it."""
RIDGE = 1e-7
"""With less, huge coefficients can hide a flux past the outermost points."""
EDGE_SHARE = 0.04
"""Of the points: those where the proposal is thinnest, at which that flux is penalised."""
EDGE_WEIGHT = 0.01
"""The most weight that counts there. Points with more show their flux as a residual."""

# Quantiles and densities

FIRST_SLOPE_DOUBT = 0.15
"""The relative error of a quantile's slope from the order statistics of a chain."""
MOST_SLOPE_DOUBT = 0.5
"""The same on an importance sample, until a secant has measured the slope."""
DENSITY_PRECISION = 1e-4
"""The relative error of interpolating a conditional density between the steps of a line."""
KERNEL_VARIANCE = 3.5
"""Over the draws and the standardised density, it is the relative variance of a kernel estimate,
which is the plain one that `LARGEST_GAIN` refers to."""
