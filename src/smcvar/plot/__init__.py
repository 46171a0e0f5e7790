"""Plots of results on matplotlib axes, from any library's arrays."""

from ._analyses import fit, posterior, profile
from ._prediction import prediction
from ._runs import compare, diagnostics, estimate

__all__ = ["compare", "diagnostics", "estimate", "fit", "posterior", "prediction", "profile"]
