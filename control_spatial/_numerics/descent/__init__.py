"""Local search for a static gain that has a given pattern."""
