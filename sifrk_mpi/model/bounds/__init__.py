"""The bounds that a solution keeps, the stabilization κ, and the proofs of both."""
