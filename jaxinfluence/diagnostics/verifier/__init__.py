"""Checks hand-derived formulas against the engine's derivatives, and explains any slip.

A cause is a change to the truth that has been seen to give the claim. `search` tries the named
slips, singly and in pairs, and `patterns` fits what is left of the gap.
"""

from jaxinfluence.diagnostics.verifier.result import Check, Verification
from jaxinfluence.diagnostics.verifier.verifying import verify

__all__ = ["Check", "Verification", "verify"]
