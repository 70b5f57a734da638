"""sIFRK(2,2) for Allen-Cahn by SciPy's transforms: for grids too large for dense matrices."""

from functools import partial

import numpy as np
from scipy import fft

TRANSFORMS = {
    "periodic": (fft.fft, fft.ifft, lambda k, n: np.pi * k / n),
    "neumann": (fft.dct, fft.idct, lambda k, n: np.pi * k / (2 * n)),
    "dirichlet": (fft.dst, fft.idst, lambda k, n: np.pi * (k + 1) / (2 * n)),
} | {
    walls: (partial(there, type=4), partial(back, type=4), lambda k, n: np.pi * (k + 0.5) / (2 * n))
    for walls, there, back in (
        (("neumann", "dirichlet"), fft.dct, fft.idct),
        (("dirichlet", "neumann"), fft.dst, fft.idst),
    )
}


def of_laplacian(function, grid, axis, u):
    """function(the second difference along `axis`) applied to u."""
    forward, backward, angle = TRANSFORMS[grid.boundary[axis]]
    n, h = grid.points[axis], grid.spacing[axis]
    factor = function(-4 / h**2 * np.sin(angle(np.arange(n), n)) ** 2)
    return backward(factor * forward(u.swapaxes(-1 - axis, -1))).real.swapaxes(-1 - axis, -1)


def dense_laplacian(grid, diffusivity):
    """L, b and c: D Δu = L u + b, and the cells' gradient energy is c - (u, L u)/2 - (u, b)."""
    cells = np.arange(np.prod(grid.shape)).reshape(grid.shape)
    matrix, forcing, constant = np.zeros((cells.size,) * 2), np.zeros(cells.size), 0.0
    for axis, walls in enumerate(grid.walls):
        layers = np.moveaxis(cells, -1 - axis, 0).reshape(grid.points[axis], -1)
        coupling = diffusivity / grid.spacing[axis] ** 2
        for upper in range(walls[0] != "periodic", len(layers)):
            for a, b in ((layers[upper], layers[upper - 1]), (layers[upper - 1], layers[upper])):
                matrix[a, a] -= coupling
                matrix[a, b] += coupling
        for side in (side for side in (0, 1) if walls[side] == "dirichlet"):
            beside, value = layers[-side], grid.boundary_values["xyz"[axis]][side]
            matrix[beside, beside] -= 2 * coupling
            forcing[beside] += 2 * coupling * value
            constant += coupling * value**2 * len(beside)
    return matrix, forcing, constant


def sifrk22(grid, diffusivity, step, u):
    def half(v):
        for axis in range(grid.ndim):
            v = of_laplacian(lambda symbol: np.exp(step / 2 * diffusivity * symbol), grid, axis, v)
        return v * np.exp(-step)

    middle = half(u + step / 2 * (3 * u - u**3))
    return half(half(u) + step * (3 * middle - middle**3))


def energy(grid, diffusivity, u):
    laplacian = sum(of_laplacian(np.positive, grid, axis, u) for axis in range(grid.ndim))
    return np.sum((1 - u**2) ** 2 / 4 - diffusivity * u * laplacian / 2) * grid.cell_volume


def assert_solver_agrees(grid, tolerance=1e-13, **options):
    """Two steps from noise give the same field and history row."""
    from unchecked import Solver

    from sifrk_mpi import Problem

    diffusivity, step = 3 * min(grid.spacing) ** 2, 0.1
    u = np.random.default_rng(1).uniform(-0.9, 0.9, grid.shape)
    with Solver(Problem(grid, diffusivity), u, "sifrk22", step, **options) as solver:
        *_, state = solver.steps(2 * step)
        u = sifrk22(grid, diffusivity, step, sifrk22(grid, diffusivity, step, u))
        np.testing.assert_allclose(solver.local(), u[solver.box], 0, tolerance)
    found = state.min, state.max, state.mean, state.energy
    expected = u.min(), u.max(), u.mean(), energy(grid, diffusivity, u)
    np.testing.assert_allclose(found, expected, 0, tolerance)
