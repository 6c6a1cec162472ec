"""Units, ranks and invariant subspaces."""
