"""Cox's proportional hazards model: a weighted partial likelihood, handed to `ji.fit`."""

from jaxinfluence.models.hazards.cox_fit import ENTRY, EVENT, OFFSET, STRATA, cox, fit_hazards

__all__ = ["ENTRY", "EVENT", "OFFSET", "STRATA", "cox", "fit_hazards"]
