"""Electrodes: their names, numbers and positions."""
