"""Every chosen number that decides a reported error.

Each ends with the coverage of 95% intervals when it is halved, as it is, and when it is doubled, on
the set of problems that is named. ``python -m benchmarks.error_constants`` measures those, over 12
runs. Three equal figures say only that those problems do not turn on it.
"""

# Any estimate

LARGEST_GAIN = 1e6
"""No error is reported below a thousandth of the plain one. That is a policy: below it lie a
model's own constants in single precision, and mass too rare for any sample to show.
Importance: 100, 100, 100%."""
CHANCE_GAP = 2.8
"""In errors. A rival estimate further off widens the error. Chance passes it once in 200 times.
Chains: 100, 99.5, 98.1%."""
RIVAL_SHARE = 0.6
"""Of the distance to that rival. Above 1 / 1.96, the 95% interval holds the rival.
Chains: 98.1, 99.5, 99.5%."""
AS_PRECISE = 2
"""A fit on the chain is a rival if its held-out variance is within this factor of the best.
Chains: 99.5, 99.5, 99.1%."""
RIVAL = 10.0
"""Any other estimate is a rival if its error is within this factor of the best.
Importance: 100, 100, 100%."""
DISAGREEMENT = 6.0
"""In errors, between the chain and the importance sample. Chance passes it once in 500 million.
Importance: 100, 100, 100%."""

# The spread of a residual

TAIL_WEIGHT = 4
"""Times the sum of the squared shares of a variance, it is one over its degrees of freedom.
Satterthwaite's weight is 1 / 3 for normal terms, but a run understates how heavy its own tail
is.
Chains: 99.1, 99.5, 99.5%."""
MOST_FOR_TAILS = 1 / 8
"""The limit of that. Intervals miss when the rare large values are absent from a run, not when one
is present. So the allowance comes at the first sign of such a tail, and then grows no further.
Chains: 100, 99.5, 99.5%."""
BETWEEN_CHAINS = 0.01
"""The p value below which the variance between chains takes the place of that within them.
Chains: 99.5, 99.5, 99.5%."""

# Biases that control variates are known to leave

MISPLACED_KINK = 1.5
"""In sd over draws. A kink is only known to lie between two draws.
A kink: 91.7, 100, 100%."""
HIDDEN_WALL = 2.0
"""In sd times √d over draws. Without a gradient, a slanted wall that cuts off about d draws' worth
cannot be told from chance.
No gradient: 97.2, 97.2, 97.2%."""
UNSEEN_NECK = 10
"""In residuals over effective draws. A neck hides about three of those, at thrice the residual.
Interpolated: 100, 100, 100%."""
NECK_RESIDUAL = 1.2
"""The mean residual in a missed neck over the usual one, for a fit that was made to hold there.
Interpolated: 100, 100, 100%."""

# Mass that the draws lack

SPARSE_TAIL = 0.25
"""A tail counts as missed as far as the draws give it less than this share of its due.
Necks: 92.1, 92.1, 92.1%."""
BORDER_SLACK = 0.07
"""Its border is where all but this share of the shortfall is reached. Further in, chance adds.
Necks: 92.1, 92.1, 92.1%."""
TAIL_GAP = (25, 13.0)
"""The draws, and the effective draws, that a tail has to lack. The latter rises with log d.
Necks: 96.2, 92.1, 92.1%."""
NECK_GAP = (8, 25)
"""A sampler shuns a neck, so the errors allow for fewer lacking draws. The user hears of more.
Necks: 96.2, 92.1, 92.1%."""
SEEN_TAIL = 20
"""So many outermost draws show how a target goes on.
Necks: 92.1, 92.1, 92.1%."""
LEAST_SIZE = 0.1
"""In sd. It is added to a target's size there, so that one near its mean shows no rate of
growth.
Necks: 92.1, 92.1, 92.1%."""
FASTER_THAN_LINEAR = 0.3
"""A target whose power of the distance exceeds 1 by this may be an exponential.
Necks: 92.1, 92.1, 92.1%."""
STEEPENING = 0.5
"""An exponential's power goes on rising, so it is then taken to be larger by this share.
Necks: 92.1, 92.1, 92.1%."""
STEEPEST_GROWTH = 6.0
"""The highest such power.
Necks: 92.1, 92.1, 92.1%."""

# The regression on an importance sample

POINTS_FOR_A_VARIATE = 3
"""In Kish's effective points. With about one, the fit's bias is several times its error, and the
jackknife shows only half of it.
Importance: 100, 100, 100%."""
RIDGE = 1e-7
"""With less, huge coefficients can hide a flux past the outermost points.
Importance: 100, 100, 100%."""
EDGE_SHARE = 0.04
"""Of the points: those where the proposal is thinnest, at which that flux is penalised.
Importance: 100, 100, 100%."""
EDGE_WEIGHT = 0.01
"""The most weight that counts there. Points with more show their flux as a residual.
Importance: 100, 100, 100%."""

# Quantiles and densities

FIRST_SLOPE_DOUBT = 0.15
"""The relative error of a quantile's slope from the order statistics of a chain.
Quantiles: 96.1, 96.1, 96.1%."""
MOST_SLOPE_DOUBT = 0.5
"""The same on an importance sample, until a secant has measured the slope.
Quantiles: 96.1, 96.1, 96.1%."""
DENSITY_PRECISION = 1e-4
"""The relative error of interpolating a conditional density between the steps of a line.
Densities: 100, 100, 100%."""
KERNEL_VARIANCE = 3.5
"""Over the draws and the standardised density, it is the relative variance of a kernel estimate,
which is the plain one that `LARGEST_GAIN` refers to.
Densities: 100, 100, 100%."""
