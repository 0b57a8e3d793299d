"""Checks for the cases in which an estimator would be silently wrong."""
