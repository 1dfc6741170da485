"""Priors, measurements, criteria and the TV iteration, on arrays and operators."""
