"""A run's folder, lock, checkpoint and result."""
