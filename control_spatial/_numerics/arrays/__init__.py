"""Dense stacks, sparse patterns and their factors."""
