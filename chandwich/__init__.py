"""Likelihood inference for clustered data and misspecified models."""

from chandwich import datasets
from chandwich._errors import ChandwichWarning, FitError

__all__ = ["ChandwichWarning", "FitError", "datasets"]
