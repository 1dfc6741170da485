"""Files to arrays and back, with a module for each format."""
