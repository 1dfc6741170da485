"""Speed, memory and the paper's experiments."""
