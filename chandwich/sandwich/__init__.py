"""Sandwich covariances and tests for any fitted model."""
