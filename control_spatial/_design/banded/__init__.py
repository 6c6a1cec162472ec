"""Static gains within a band: small networks, lattices, large networks, and the result."""
