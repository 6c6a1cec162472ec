"""H-infinity and L1 designs: theta's expansion, the two convex programs, and the search."""
