"""The tolerances that decide an answer, each with its reason.

Distances are in standard errors unless it says otherwise, so none depends on the data's units.
Budgets, which decide only how long an answer takes, stay beside the code that spends them.
"""

# Every refit

REFITTED = 1e-10
"""The error of an exact refit, as `ji.deletion` promises. One case in 10⁶ moves an estimate by
about 10⁻³, so its move still has seven digits."""
PROFILED = 1e-8
"""The error of a profile's maximum. Only its value is used, which errs by the square of this."""
SIMULATED = 1e-7
"""The error of a refit to simulated data, which is far below the noise of any number of draws."""
CLEAR_OF_BOUND = 1e-5
"""The least gap between a bound and a refit with no certificate. L can have no slope at a bound by
symmetry, as at a standard deviation of 0, so a vanishing step there proves no interior maximum."""
LEAST_INFORMATION = 0.02
"""The share of the fit's information that a refit with no certificate must keep in every direction.
Below it a Newton step is over 50 times the slope, and the refit may well have no maximum."""
RATE_SAFETY = 10.0
"""Steps that shrink by the ratio ρ leave ρ/(1 − ρ) of the last one still to go. One ratio is a
noisy estimate of ρ, so it is multiplied by this."""
VALUE_ROUNDING = 1e-12
"""The fall in L, relative to |L| + 1, that rounding in a sum of millions of terms can explain."""
FAR_REFIT = 1.0
"""The longest move of a refit with no certificate. Further out the fit's information says little,
and a vanishing slope may mean separation."""
RECHECKED_REFIT = 0.5
"""The move beyond which a refit repeats the first fit's checks of its quadrature and for a higher
maximum. A heuristic: over less, the quadrature's error changes by a small factor."""
LOST_INFORMATION = 1e4
"""The growth of a standard error beyond which a simulated fit counts as separated: far along a
separating direction the slope vanishes, but so does the information."""
VALUE_JUMP = 1e-7
"""A gap in L, between its Taylor polynomial and the truth, that counts as a jump if the slopes do
not explain it. A smaller one would not show in a displacement."""
SINGULAR_RESIDUE = 1e-7
"""What may be left of a unit vector after power iteration on a deleted share's whitened Hessian.
Each step multiplies it by the share's leverage, so more means that the refit is nearly singular."""
FADED_LEVEL = 1e-6
"""The share of a level's information, left without one case, below which the level may have no
maximum. It is then checked for one."""
HIGHER_MAXIMUM = 1e-6
"""How far below 0 a displacement must be to show that the fit is only a local maximum. The error
of two converged searches is far smaller, and no inference could turn on less."""
SINGULAR_COVARIANCE = 1e12
"""The condition number of a correlation matrix's root beyond which its inverse has under 4
digits."""

# optimise/active_set.py

GAIN_OFF_BOUND = 1e-9
"""The least rise in L, beyond its rounding error, that releases a parameter from a bound. A
heuristic margin against releasing and holding the same bound for ever."""
FINITE_AT_BOUND = 1e-5
"""How much L may change between 1 and 16 floats from a bound, and count as finite on it. A term
c·log(gap) would change by 2.8c."""
LOSS_ONTO_BOUND = 1e-3
"""The most that L may fall when a search that ran towards a bound is put on it. A heuristic
margin: after a larger fall the supremum is not on the bound."""

# optimise/arrow.py

INTERCEPT_SLOPE_SPREAD = 1e-8
"""The relative spread of the levels' slopes in a parameter, below which it is an intercept. An
intercept's slopes are all equal, but for the error in computing them."""
INTERCEPT_LEAST_SLOPE = 1e-6
"""The least slope of the levels that can mark an intercept. A smaller one may be only the error
in computing a slope of 0."""

# optimise/bounds.py

LEAST_BOUND_OFFSET = 1e-60
"""The gap, in the parameter's own units, that stands for a bound at 0. It is so small that no
value shows it, while its fourth power is still a float."""

# optimise/certify.py

STEADY_INFORMATION = 0.1
"""The largest relative change in the information near a certified maximum. Where L only flattens
out, as −exp(−u) does, one Newton step changes the information by half or more."""
CERTIFICATE_PROBE = 1e-6
"""The distance of the first probe from a candidate maximum. A smooth information barely changes
over it, and the change in the gradient is still far above rounding."""
CERTIFICATE_PROBE_RADII = (1.0, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8, 1e-10, 1e-14)
"""The distances tried if the first probe fails. They run from one standard error down to
rounding, since a strongly nonlinear L is quadratic only very near its maximum."""
PROBE_VALUE_NOISE = 100.0
"""The relative error allowed in the fall of L over the first probe. That fall is only about
10⁻¹², which ordinary rounding may exceed."""
NEGLIGIBLE_INFORMATION_DRIFT = 1e-5
"""A relative change in the information that needs no further probes. It allows a change of ten
times the information per standard error, over the first probe."""
PROBE_SLOPE_ERROR = 1e-4
"""The relative error in the predicted change of the gradient that certifies an expensive fit
with no second Hessian. A heuristic margin, strict because it tests only one direction."""
MAXIMUM_BOUND_GAP = 1e-7
"""The least gap between a certified interior maximum and a bound. Where L is symmetric about a
bound, Newton's method converges to the bound itself, which would pass every other test."""
POLISHED_DISTANCE = 1e-12
"""The Newton decrement at which polishing stops. That last step is still taken, and leaves only
rounding error."""
UNPOLISHED_DISTANCE = 3e-2
"""The largest Newton decrement accepted when rounding keeps polishing from converging. A
heuristic margin: the error is still small beside the sampling error."""

# optimise/cone.py

DEPENDENT_EFFECT_RESIDUAL = 1e-6
"""The share of an effect's standard deviation, left by earlier effects, below which they
determine it. A correlation one float from ±1, which stands for ±1, leaves 2·10⁻⁸."""
ZERO_STANDARD_DEVIATION = 1e-50
"""A standard deviation below this counts as 0. One that is held on its bound is 10⁻⁶⁰."""
PERFECT_CORRELATION_GAP = 1e-15
"""A partial correlation within this of ±1 counts as ±1. One that is held on its bound is a
single float away, or about 10⁻¹⁶."""

# optimise/evidence.py

NULL_EIGENVALUE = 1e-9
"""The eigenvalue of the scaled information below which a failed ascent calls a direction flat. A
heuristic margin above the rounding error of a computed Hessian."""
RUNAWAY_LATE_GAIN = 1e-3
"""The last part of an ascent's gain in L, over which its direction of drift is measured. By then
the parameters that have a finite limit have nearly stopped."""
RUNAWAY_DISTANCE = 1e3
"""The multiple of |x| + 1 to which L must keep rising to count as rising for ever. A heuristic
margin against a maximum that is merely far away."""
PLATEAU_RISE = 1e-3
"""The least fall in L, back along a flat direction, that tells a plateau from a ridge. A
heuristic margin: along a ridge L changes only by rounding."""
PLATEAU_ASYMMETRY = 1e-6
"""The most that L may fall ahead on a plateau, as a share of its fall behind. A heuristic
margin: about a finite maximum the two falls are comparable."""
SAME_PLATEAU_HEIGHT = 1e-2
"""The difference in L within which two points lie on one plateau. A heuristic margin, loose
because ascents stop at different distances from an asymptote."""
KINK_LEAST_SLOPE = 1e-4
"""The scaled gradient below which a failed ascent is not tested for a kink. A heuristic margin:
the point is then nearly stationary, so no kink is needed to explain the stop."""
KINK_LEAST_JUMP = 1e-3
"""The least jump in the gradient, relative to its length, that counts as a kink. A heuristic
margin above rounding."""
KINK_JUMP_AGREEMENT = 0.01
"""How closely the gradient's jumps over two widths, a factor of 10 apart, agree at a kink. For a
smooth L they would differ by that factor."""

# optimise/failure.py

BLAMED_SHARE = 0.05
"""A failure names each parameter that moves by this share of the largest scaled move. A
heuristic margin against naming those that merely follow."""
MAIN_BLAMED_SHARE = 0.3
"""As `BLAMED_SHARE`, for a noisy direction, such as a gradient or a last step, of which only the
main components mean anything."""
ALIASED_SHARE = 1e-3
"""As `BLAMED_SHARE`, for a null vector of the information. That is accurate, so even a small
component marks an aliased parameter."""
BOUNDARY_NEGLIGIBLE = 1e-3
"""A gap to a bound is negligible if it is below this both in standard errors and in the change
of L across it. A heuristic margin: no inference could tell the point from the bound."""
BOUNDARY_GAP_LEVEL = 1e-2
"""The share of its starting gap below which a parameter with a negligible gap has run to its
bound. It keeps an unused parameter, which never moved, from being blamed on a bound."""
BOUNDARY_GAP_RISING = 1e-9
"""The share of its starting gap below which a parameter has run to its bound while L still
rises. A heuristic margin, strict because a maximum might yet lie in between."""
PERFECT_FIT_ROUNDING = 1e-2
"""The rounding error of x, in standard errors, above which a fit counts as perfect. Standard
errors are that small only when the residuals are themselves near rounding."""
STALLED_SLOPE = 1e-2
"""The scaled gradient above which a failed ascent did not end at a stationary point. A heuristic
margin, far above what a converged ascent leaves."""

# optimise/information.py

REFINE_HESSIAN_BELOW = 1e-6
"""The ratio of least to greatest scaled eigenvalue below which the Hessian is taken again in a
whitening basis. Above it, the least eigenvalue already has about ten digits."""
INDEFINITE_EIGENVALUE_RATIO = -1e-12
"""The same ratio below which the information is indefinite. Rounding does not explain so
negative an eigenvalue, so a better basis would not help."""
DEFINITE_EIGENVALUE_RATIO = 1e-14
"""The same ratio above which the information is positive definite. It is about 50 times the
rounding error of a computed eigenvalue."""
SINGULAR_INFORMATION_ROOT = 1e12
"""The root of a variance inflation factor, √(Aⱼⱼ·A⁻¹ⱼⱼ), at which the information is singular. A
duplicated column gives about 10¹⁶, through rounding alone."""

# optimise/maximise.py

PATH_VALUE_TIE = 1e-9
"""The relative difference within which two ascents end at the same value of L. A heuristic
margin over rounding, so that two paths to one maximum tie."""
RIVAL_MAXIMUM_GAP = 1e-6
"""The difference in L beyond which another ascent's end is reported as a rival maximum. Two
converged searches for one maximum differ by far less."""
GAIN_PAST_INFLECTION = 1e-3
"""The gain in L which shows that a singular stationary point was an inflection. A heuristic
margin: a move along a ridge of equal values must not count."""

# optimise/newton.py

CONCAVITY_SLACK = 1e-6
"""How negative an eigenvalue of the information, scaled to a unit diagonal, may be while L still
counts as concave. A heuristic margin: rounding gives a zero eigenvalue either sign."""
NEGLIGIBLE_ASCENT_GAIN = 1e-13
"""The predicted gain in L at which a trust-region ascent stops. A Newton step of d standard
errors gains d²/2, so under 10⁻⁶ of a standard error is left to the final Newton steps."""

# optimise/newton_cg.py

CG_FLAT_CURVATURE = 1e-12
"""The Rayleigh quotient of the equilibrated information below which a direction is flat. Its
rows have about unit length, so a solve would then keep under 4 digits."""
CG_SOLVE_RESIDUAL = 1e-10
"""The relative residual of a matrix-free solve. The solution's relative error is at most this
times the condition number of the equilibrated information."""
CG_PROBE_RESIDUAL = 1e-8
"""The relative residual of the solve that tests for a positive definite information. It is far
below a generic vector's share of any direction, about 1/√p, so a flat one cannot be skipped."""
NEWTON_CG_DECREMENT = 1e-8
"""The Newton decrement at which Newton–CG has converged. That step is still taken, so the error
left is smaller again."""
NEWTON_CG_RUNAWAY_GAIN = 1e-3
"""The least gain in L for which Newton–CG tests for a rise without end. From a start that is
already the maximum, the test would compare only rounding errors."""

# optimise/profiled.py

LEVEL_STEP_TOLERANCE = 1e-8
"""The Newton step at which a level has converged. That step is still taken, and leaves an error
of about its square."""
LEVEL_PROBE = 1e-6
"""The distance from a level's maximum at which its information is checked to be steady. It is
well above the level's own error, and too short for a smooth information to change."""
LEVEL_COUPLING = 1e-10
"""The off-diagonal information, as a share of a level's own, above which the levels are not
separate. It should be exactly 0, so this is only a margin for rounding."""
ABSORBED_BY_LEVELS = 1e-22
"""A direction is aliased with the levels if its profile information is below this share of what
they absorb. An error δ in their slopes leaves a share δ², so this allows δ = 10⁻¹¹."""

# optimise/ridge.py and refitting/unidentified.py

RIDGE_INFORMATION = 1e-6
"""The share of the fit's information below which a direction may be flat. It only proposes, so it
is generous: a search that fails on a curved ridge stops about this far short of it."""
RIDGE_STEP = 0.5
"""How far along a ridge a second maximum is sought, so that even a quartic fall would show."""
RIDGE_HEIGHT = 1e-10
"""The difference in L within which two maxima are on one ridge. Each errs by far less."""
RIDGE_MOVE = 1e3
"""The multiple of a refit's tolerance by which a parameter must differ between two points of a
ridge to be unidentified. That is far above their error, and far below `RIDGE_STEP`."""

# optimise/rivals.py

RIVAL_DEPTH = 20.0
"""The fall in L to which a profile is scanned finely, and its points kept for refits. That is over
six standard errors, which a deletion could not make up without moving the estimate far."""
RIVAL_MARGIN = 1.0
"""What is added to the height that a refit might reach from a rival. A heuristic allowance for a
likelihood that is not quadratic there."""
LEVEL_PROFILE = 1e-2
"""The change in L, over 1 + its fall from the maximum, at which a scan towards a standard deviation
of 0 ends. L is then linear in the variance, so at most a third as much is left."""

# fitting/case_weights.py

WEIGHT_LINEARITY = 1e-7
"""The score's second difference along the ray tω, relative to its first difference, up to which the
score counts as linear in t. For true weights it is zero but for rounding."""
LEAST_WEIGHTED_INFORMATION = 1e-7
"""The change in the whitened Hessian, on halving ω, that case weights must exceed. True weights
halve the cases' information, a change of order 1, so this only excludes rounding."""
REMAINDER_DATA_EFFECT = 1e-6
"""The change in the whitened score, on permuting the data of cases with ωᵢ = 0, above which L still
reads those data. A heuristic margin over rounding: true weights give no change."""
LARGE_REMAINDER_SCORE = 0.3
"""The whitened score of L(θ|ω = 0), in units of √q for q weights, above which it may hold a term
from every case. A heuristic: q such terms give a score of order q, or √q once whitened."""
UNBOUNDED_GAIN_PER_CASE = 10.0
"""The rise in L(θ|ω = 0), for each case, beyond which it counts as unbounded above if the ascent
has not levelled off. A heuristic margin over what a proper log-prior could gain."""

# fitting/checks.py

UNCHANGED_LIKELIHOOD = 1e-8
"""The change in L(θ̂), on evaluating it again, within which an opaque likelihood counts as the same
function. A heuristic margin: the fit's value is good only to its last small step."""

# fitting/differences.py

DERIVATIVE_AGREEMENT = 1e-3
"""The relative gap within which a central difference confirms a derivative. A heuristic margin over
the truncation error, which is of order h² = 10⁻⁴ at the longest step."""
STEADY_DERIVATIVE_GAP = 0.1
"""The relative change, from one step to the next, below which the gap between a central difference
and a derivative is steady. Truncation would shrink it 16-fold, and rounding would grow it about
4-fold."""
LEAST_LIKELIHOOD_JUMP = 1e-3
"""The smallest discontinuity in L for which a fit is refused. A heuristic: it changes a likelihood
ratio by 0.1%."""
JUMP_BRACKET_WIDTH = 1e-7
"""The width, in standard errors, at which bisection for a jump in L stops. A smooth L cannot depart
from its slopes by anything like the least jump over so short a distance."""

# fitting/fixed.py

FIXED_VALUE_DRIFT = 1e-9
"""The change in a fixed parameter along its constraint's tangent, relative to the terms that sum to
it, within which the constraint counts as affine. A heuristic margin over rounding."""

# fitting/method.py

TRUSTED_INFORMATION_ERROR = 1e-4
"""The information's estimated relative error above which a fit warns. Curvatures and standard
errors inherit that error, and so may have under 4 good digits."""

# fitting/sandwich.py

CANCELLED_SCORES = 1e-6
"""The size of the clusters' summed scores, relative to the cases' own, below which a parameter has
no robust standard error. What is left is rounding, and the optimiser's tolerance."""
WEIGHT_DERIVATIVE_AGREEMENT = 1e-3
"""The relative gap within which a central difference in the weights confirms the cases' scores. A
heuristic margin over its truncation error, which is of order 10⁻⁶."""

# fitting/shared_data.py

OWNED_TRIAL_SHARE = 0.6
"""The share of trials in which altering a row must chiefly change its supposed owner's term, for an
array to count as the cases' data. A heuristic: with many cases, chance gives about 0.1."""
SHARED_DATA_EFFECT = 1e-7
"""The change in the whitened score, on permuting the weightless cases' data, above which other
terms read those data. A heuristic margin over rounding and the effect of `WEIGHTLESS`."""

# inputs/totals.py

UNNAMED_TOTAL_GAP = 1e-3
"""The relative gap from the other rows' sum within which an entry may be their total. A heuristic
margin for entries that were rounded after they were summed."""
NAMED_TOTAL_GAP = 0.1
"""The relative gap from the other rows' sum allowed in a row with a name such as "Total". A
heuristic margin: the name is evidence already, and rows may have changed since the sum was taken.
"""
TOTAL_COINCIDENCE = 1e-5
"""The rough probability of a chance agreement below which an unnamed row is reported as a total. A
heuristic level, set low since the check runs unasked."""

# sensitivity/implicit.py

IMPLICIT_SINGULAR = 1e-11
"""The eigenvalue at or below which a differentiable refit's information counts as singular,
relative to the larger of the fit's own information and the refit's largest eigenvalue. A
heuristic margin above rounding error, since the derivative inverts this matrix."""
IMPLICIT_STEP_FACTOR = 100
"""The multiple of a refit's tolerance within which a differentiable refit's Newton step counts
as converged. That step is still taken, and convergence is quadratic, so the error left is far
smaller."""

# sensitivity/lanczos.py

LANCZOS_TOLERANCE = 1e-9
"""The residual of a Lanczos eigenpair, relative to its eigenvalue, at which ARPACK accepts it.
The eigenvalue errs by at most this, and the vector by this over the relative gap to the next."""

# sensitivity/spectrum.py

NEGLIGIBLE_EIGENVALUE = 1e-13
"""The eigenvalue of a Gram matrix, relative to the largest, below which it counts as zero.
Forming the matrix leaves errors of some multiple of machine epsilon, and this is about 450 of
them."""

# latent/accuracy.py

QUADRATURE_TOLERANCE = 1e-3
"""The most that the next finer quadrature rule may move the fit, in standard errors, for the
default to stop refining. `ji.fit_latent` promises it."""
QUADRATURE_WARNING = 1e-2
"""The quadrature error, in standard errors, above which a fit with no finer rule to try warns. A
heuristic margin: ten times the target, so that a near miss is silent."""
QUADRATURE_GROWTH = 3.0
"""The multiple of the first fit's quadrature error that a refit may have, if that is more than
`QUADRATURE_WARNING`. A heuristic margin: the user has been warned of an error of that order."""
QUADRATURE_VALUE_WEIGHT = 0.1
"""The standard errors that a quadrature error of 1 in L counts as. A heuristic weight: an error
that is constant in θ moves no estimate, but still spoils a comparison of likelihoods."""
QUADRATURE_INEXACT = 1e-5
"""The gap between two rules, in one group's log-likelihood, above which quadrature error may
explain a failed search. A heuristic margin, far above rounding error."""
LAPLACE_EXACT = 1e-11
"""The gap between the rules of 1 and 3 points, relative to 1 + |log-likelihood|, below which a
group's integrand counts as normal. The two then differ only by rounding error."""
SECOND_MODE_SHARE = 0.01
"""The mass of a second mode in u, relative to the first, above which leaving it out brings a
warning. A heuristic: a lighter one changes the group's log-likelihood by under 0.01."""

# latent/covariance.py

CORRELATION_ROUNDING = 1e-9
"""How far below 0 an eigenvalue of the starting correlation matrix may be. A heuristic margin
for rounding error, so that a singular matrix is accepted."""

# latent/mode.py

MODE_QUADRATIC_RANGE = 1e-3
"""The Newton decrement, in posterior standard deviations of u, below which the search for a
group's mode should converge quadratically. A decrement that then fails to halve is rounding
error."""
MODE_STEP_TOLERANCE = 1e-7
"""The Newton decrement, in posterior standard deviations of u, at which a group's mode is
accepted. The last step is still taken, which leaves an error of about the square of this."""

# latent/quadrature.py

QUADRATURE_NEGLIGIBLE_TERM = 50.0
"""How far below the largest, in logs, a quadrature term is dropped. e⁻⁵⁰ is 2 × 10⁻²², so even
the largest rule loses less than a rounding error."""
QUADRATURE_REMOTE_WEIGHT = 1e-9
"""The weight of a quadrature node below which a NaN density there counts as 0. A heuristic
margin: a density may overflow far in the tails, where a near-normal integrand has about this
share of its mass."""

# latent/restricted.py

ALIASED_PIVOT = 1e-12
"""The share of an integrated parameter's information, left after those before it, below which it is
aliased. Rounding leaves about 10⁻¹⁶, and a fit that keeps so little has under 4 good digits."""

# response/density.py

LOG_DENSITY_ROUNDING = 1e-14
"""The relative difference within which two log-densities are the same number. It is about 45 times
the machine epsilon, since rounding may differ between two runs of one kernel."""

# response/quadrature.py

PANEL_TOLERANCE = 1e-9
"""The error allowed in one panel of a response's density, relative to the whole integral. Even a
thousand such errors stay below the difference at which two totals disagree."""
HALVINGS_BEFORE_LOOSENING = 64
"""After h halvings in one integral, a panel's tolerance is multiplied by 1 + (h/this)⁴. This
heuristic ends the work on a density whose rounding noise no halving can reduce."""
LEAST_TAIL_DECAY = 1e-6
"""A moment of order k exists in a tail |y|^−(a + 1) only if a − k exceeds this. The exponent is a
finite difference, so a margin is needed for the case a = k, such as the Cauchy mean."""

# response/support.py

POINT_MASS_JUMP = 1e-6
"""The jump in a log-density, between a limit and a point a few floats inside it, that suggests a
point mass on the limit. A heuristic margin over the rounding of a continuous formula."""
SUPPORT_MASS_TIE = 1e-2
"""Supports whose mean log-totals are this close count as having the same mass, and the likelier is
chosen. A heuristic margin, so that errors of integration do not decide between them."""

# response/survey.py

FURTHEST_DENSITY_EDGE = 1e9
"""The distance from the mode, in ranges of the data or widths of the density if those are larger,
beyond which an undeclared edge is put down to overflow in logpdf. The tail is then extrapolated
past it. A heuristic: no true limit is expected so far from the data."""
DENSITY_FLOOR_DEPTH = 10
"""How far below its maximum a constant tail of a log-density must lie to be read as −∞. A heuristic
margin, which keeps a flat density such as the uniform from being taken for such a floor."""

# response/totals.py

DENSITY_TOTAL_AGREEMENT = 1e-5
"""The difference in the logarithms of two totals of a density, beyond their errors of integration,
within which they are the same. JAX's own `betaln`, and so its beta density, can be off by 10⁻⁶."""
LARGEST_QUADRATURE_ERROR = 1e-2
"""The largest estimate of relative error with which a density's total or moment is accepted. It is
loose because the estimate, the size of the last Chebyshev coefficients, is usually far too high."""

# tracing/codes.py

INDEX_CHECK_PERTURBATION = 1e-3
"""The relative change made to a value read at a doubtful index, to see whether the result depends
on it. It is far above rounding, yet small, so that a masked term stays within its domain."""

# tracing/indexing.py

INDEX_CHECK_ROUNDING = 1e-13
"""The relative difference between two variants of a program beyond which a doubtful index affects
its result. A heuristic margin of some 450 machine epsilons, for variants that round differently."""

# likelihood/blocked.py

STEP_TOLERANCE_PER_ROOT_CASE = 3e-10
"""The Newton step, in standard errors, that ends a search is this times √n. The information
changes by about 1/√n of itself in a standard error, so such a step changes it by about this
much."""
STEP_TOLERANCE_RANGE = (1e-8, 3e-7)
"""The limits of that step, in standard errors. They are heuristic margins: the lower spares a
small fit from iterating on rounding error, and the upper bounds a large fit's error."""

# refitting/level_terms.py

ONE_LEVEL_MISMATCH = 1e-6
"""The relative error allowed in a row's slope along a generic move of the levels, when predicted
from one level alone. A heuristic margin: a row that reads one level errs only by rounding, and one
that reads two by about the second's share of its slope."""

# refitting/subsets.py

ROUGH_GAIN = 1e-3
"""The predicted gain in L at which a subset's ascent stops. The values only rank subsets and give
the forward search's costs, which matter only above 1.5."""
EXACT_FIT_ROUNDING = 1e-6
"""The rounding error of a subset's estimate, in its own standard errors, beyond which the subset
counts as fitting exactly. A heuristic margin: as a variance tends to 0 the ascent stalls on
rounding, which would otherwise pass for convergence."""
