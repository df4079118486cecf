"""The distribution of a response, from its log-density alone.

Each case's density is integrated by adaptive quadrature, which gives its moments, draws and tail
areas. One test both chooses the support and guards every result: the total ∫ f(y|θ) dy must not
depend on θ.

In reading order: `density` states the integrals, `panels` gives the rule for one subinterval,
`survey` lays the first subintervals, and `quadrature` refines them. `totals` applies the test,
`support` searches for a support that passes it, and `counts` says whether to try sums first.
`table` draws from the result, and `distribution` serves a fit.
"""

from jaxinfluence.engine.response.distribution import Distribution
from jaxinfluence.engine.response.support import Declared, declared

__all__ = ["Declared", "Distribution", "declared"]
