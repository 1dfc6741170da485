"""From a scan's arrays to a head, and from a cap's points to positions on it."""
