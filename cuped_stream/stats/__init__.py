"""Moments, estimators and sequences: pure functions of arrays, with no I/O.

Everything takes leading batch axes, so thousands of comparisons or simulated runs cost one call.
docs/statistics.md has the formulas.
"""
