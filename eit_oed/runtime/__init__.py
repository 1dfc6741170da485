"""What a long run needs around it: ranks, progress and a clean stop."""
