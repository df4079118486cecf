"""How any refit is done: by the first of three tiers that can vouch for it.

    1. A polynomial    stands in for the data that did not change, with a bound on its error.
    2. Chord steps     share each pass over the data among a batch of refits.
    3. The full search certifies a maximum, or says why there is none.

A tier settles what it can, and leaves the rest pending: that includes any refit which may have a
higher maximum elsewhere, or need a finer quadrature. `Refits.tiers` records which it was. Chord
steps are skipped where they would not pay, as for a handful of refits. The jobs are in `removal`,
`level_measures` and `displacement`.
"""

from typing import Protocol

import numpy as np

from jaxinfluence.engine.arrays import Floats, Ints
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.likelihood import Likelihood
from jaxinfluence.engine.optimise import Failure
from jaxinfluence.engine.progress import progress
from jaxinfluence.engine.refitting.batch import Batch, Single
from jaxinfluence.engine.refitting.outcomes import Refits, Tier


class Job(Protocol):
    """Numbered refits. A `Batch` is itself a job, with no first tier."""

    def without_passes(self) -> Refits:
        """The first tier: those that need no pass over the data of their own."""

    def batch_of(self, members: Ints) -> tuple[Batch, int]:
        """A batch that holds these members, in order, and the number in it of the first.

        That is 0 unless other processes' members come before. It may refuse them as too much work.
        """


def refit(job: Job, description: str = "Refitting") -> Refits:
    """Settle every member of a job. None is left pending."""
    with np.errstate(all="ignore"):
        refits = job.without_passes()  # tier 1
        left = refits.pending
        batch, first = job.batch_of(left)
        rest = Refits.all_pending(batch.count, len(batch.solution.x))
        with progress(batch.count, description) as advance:
            for members in batch.chunks():
                if batch.can_step:
                    rest.put(members, batch.by_chord_steps(members))  # tier 2
                unsettled = members[rest.tiers[members] == Tier.PENDING]
                advance(len(members) - len(unsettled))
                for member in unsettled.tolist():
                    rest.put(np.array([member]), batch.by_full_search(member))  # tier 3
                    advance(1)
    refits.put(left, rest, start=first)
    return refits


def refit_at(
    solution: Solution,
    likelihood: Likelihood,
    near: Floats | None = None,
    needed: Ints | None = None,
) -> Solution | Failure:
    """The whole fit of a changed likelihood, sought from `near`: by default the estimate.

    A fit needs its own certified information, which only the full search gives. If some parameters
    are named as `needed`, the others may be left unidentified.
    """
    refits = refit(Single(solution, likelihood, solution.x if near is None else near, needed))
    return refits.failures.get(0) or refits.solutions[0]
