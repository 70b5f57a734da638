"""exp(θL) for the central-difference Laplacian: a short convolution along each axis, with halos."""
