"""What every design reads: weights, locality, integral action and workers."""
