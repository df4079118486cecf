"""The likelihoods of linear models and GLMs, with Box–Cox powers and estimated links."""

from jaxinfluence.models.glms.assembly import fit_design
from jaxinfluence.models.glms.counts import Counts
from jaxinfluence.models.glms.density import OFFSET, PRECISION, RESPONSE, TRIALS, Density, Slot
from jaxinfluence.models.glms.families import FAMILIES
from jaxinfluence.models.glms.family import Family, Mean
from jaxinfluence.models.glms.links import LINKS, Link, LinkRule, Probability, Root, link_rule
from jaxinfluence.models.glms.model import Regression
from jaxinfluence.models.glms.predictor import unit_shift
from jaxinfluence.models.glms.regression_fit import glm, linear, respelt

__all__ = [
    "FAMILIES",
    "LINKS",
    "OFFSET",
    "PRECISION",
    "RESPONSE",
    "TRIALS",
    "Counts",
    "Density",
    "Family",
    "Link",
    "LinkRule",
    "Mean",
    "Probability",
    "Regression",
    "Root",
    "Slot",
    "fit_design",
    "glm",
    "linear",
    "link_rule",
    "respelt",
    "unit_shift",
]
