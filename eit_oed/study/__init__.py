"""The keys of a study, and the way from a study to a problem."""
