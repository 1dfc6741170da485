"""The criterion as a function of the design, and the data that a head gives."""
