"""Intervals, regions and tests, all from one profiler."""
