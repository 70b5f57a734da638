"""The choice of time steps, and whether a proof of the bound covers them. No MPI."""
