"""The tolerances that decide an answer, each with its reason.

Distances are in standard errors unless it says otherwise, so none depends on the data's units.
Budgets, which decide only how long an answer takes, stay beside the code that spends them.
"""

# Refits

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
