"""Optimisers. They see the models only as functions from a design to a score."""
