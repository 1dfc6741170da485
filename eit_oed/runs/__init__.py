"""A run: its folder, lock and checkpoint, the stages that commands share, and its result."""
