"""A serial reference that shares no numerics with the solver.

It uses dense finite-difference matrices, SciPy's matrix exponential, and each scheme's formulas
as they are published. Fields are arrays [z, y, x], flattened for the matrices.
"""

import itertools
import re
from dataclasses import dataclass
from functools import cache, partial, reduce

import numpy as np
from scipy.linalg import eigh, expm
from unchecked import Solver


def assert_agrees(problem, reference, scheme="sifrk22", initial=None, **options):
    """Three steps of the solver equal the reference's to 1e-12, on every rank's block."""
    initial = noise(problem.grid) if initial is None else initial
    expected = reference.run(scheme, initial, 0.25, 3)
    with Solver(problem, initial, scheme, 0.25, **options) as solver:
        list(solver.steps(0.75))
        np.testing.assert_allclose(solver.local(), expected[solver.box], rtol=0, atol=1e-12)


def noise(grid):
    return np.random.default_rng(1).uniform(-0.9, 0.9, grid.points[::-1])


def double_well(u, t):
    return u - u**3


def spacing(grid):
    return (np.array(grid.upper) - np.array(grid.lower)) / np.array(grid.points)


def centres(grid):
    """The x, y, z of every cell, flattened."""
    axes = zip(grid.lower, grid.points, spacing(grid), strict=True)
    lines = [lower + h * (np.arange(n) + 0.5) for lower, n, h in axes]
    return [each.ravel() for each in np.meshgrid(*lines[::-1], indexing="ij")[::-1]]


def laplacian(grid, diffusivity):
    """The matrix L and the vector b of D Δu = L u + b, with a ghost cell behind each wall."""
    size = int(np.prod(grid.points))
    matrix, walls = np.zeros((size, size)), np.zeros(size)
    couplings = np.asarray(diffusivity) / spacing(grid) ** 2
    for row, cell in _cells(grid):
        for axis, side in itertools.product(range(len(cell)), (0, 1)):
            neighbour = list(cell)
            neighbour[axis] += 2 * side - 1
            matrix[row, row] -= couplings[axis]
            is_held = grid.walls[axis][side] == "dirichlet"
            if is_held and not 0 <= neighbour[axis] < grid.points[axis]:
                matrix[row, row] -= couplings[axis]
                walls[row] += 2 * couplings[axis] * grid.boundary_values["xyz"[axis]][side]
            else:
                matrix[row, _image(grid, neighbour)] += couplings[axis]
    return matrix, walls


def fractional_laplacian(grid, diffusivity, power):
    values, vectors = eigh(-laplacian(grid, 1.0)[0])
    values[values < 1e-10] = 0
    return -diffusivity * (vectors * values**power) @ vectors.T


def nonlocal_diffusion(grid, diffusivity, horizon, kernel):
    """D Σ w (u(y) - u(x)), with w scaled so that it gives D Δ for a quadratic."""
    h = spacing(grid)
    offsets = itertools.product(*(range(-n, n + 1) for n in (horizon // h).astype(int)))
    distances = {offset: np.linalg.norm(offset * h) for offset in offsets}
    weights = {offset: kernel(r) for offset, r in distances.items() if 0 < r <= horizon}
    moment = sum(w * distances[offset] ** 2 for offset, w in weights.items())
    matrix = np.zeros([int(np.prod(grid.points))] * 2)
    for (row, cell), (offset, w) in itertools.product(_cells(grid), weights.items()):
        matrix[row, _image(grid, np.add(cell, offset))] += w
        matrix[row, row] -= w
    return matrix * diffusivity * 2 * len(h) / moment


def _cells(grid):
    return enumerate(index[::-1] for index in np.ndindex(*grid.points[::-1]))


def _image(grid, cell):
    """The row of the cell that stands for `cell`, after wrapping or mirroring at the walls."""
    inside = [
        i % n if kind == "periodic" else min(i % (2 * n), (-1 - i) % (2 * n))
        for i, n, kind in zip(cell, grid.points, grid.boundary, strict=True)
    ]
    return np.ravel_multi_index(inside[::-1], grid.points[::-1])


@dataclass
class Reference:
    """u_t = matrix (u - about) + f(u, t), stabilized with κ (u - about)."""

    matrix: np.ndarray
    f: object
    kappa: float
    about: object = 0.0

    def run(self, scheme, initial, step, steps):
        """The field after so many steps. `scheme` is a name, or the rows of a Butcher tableau."""
        formula = _formula(scheme)
        kappa = 0 if scheme in UNSTABILIZED else self.kappa
        operators = Exponentials(self.matrix, kappa, step)
        v = initial.ravel() - self.about
        for n in range(steps):
            v = formula(operators, partial(self._nonlinear, kappa, step, n), v)
        return (v + self.about).reshape(initial.shape)

    def _nonlinear(self, kappa, step, n, v, c):
        """τ N(v), at the time tⁿ + c τ."""
        return step * (kappa * v + self.f(v + self.about, (n + c) * step))


class Exponentials:
    """`E(c)` is exp(c τ L_κ), and `E.phi(k)` is φ_k(τ L_κ)."""

    def __init__(self, matrix, kappa, step):
        self.x = kappa * step
        self.shifted = step * matrix - self.x * np.eye(len(matrix))
        self.unshifted = cache(lambda c: expm(c * step * matrix))
        self.phi = cache(self._phi)
        self.halved = cache(lambda: Exponentials(matrix, kappa, step / 2))

    def __call__(self, c):
        return np.exp(-c * self.x) * self.unshifted(c)

    def _phi(self, k):
        n = len(self.shifted)
        augmented = np.eye((k + 1) * n, k=n)
        augmented[:n, :n] = self.shifted
        return expm(augmented)[:n, -n:]


def sifrk11(E, N, u):
    return E(1) @ (u + N(u, 0))


def sifrk_s2(s, E, N, u):
    stage, new = u, E(1) @ u
    for j in range(1, s):
        stage = E(1 / s) @ (stage + N(stage, (j - 1) / s) / s)
        new = new + E((s - j) / s) @ N(stage, j / s) / (s - 1)
    return new


def ssp_s2(s, E, N, u):
    def euler(stage, i):
        return stage + N(stage, i / (s - 1)) / (s - 1)

    last = reduce(lambda stage, i: E(1 / (s - 1)) @ euler(stage, i), range(s - 1), u)
    return E(1) @ u / s + (s - 1) / s * euler(last, s - 1)


def heun33(E, N, u):
    u1 = E(1 / 3) @ u + E(1 / 3) @ N(u, 0) / 3
    u2 = E(2 / 3) @ u + 2 / 3 * E(1 / 3) @ N(u1, 1 / 3)
    return E(1) @ u + E(1) @ N(u, 0) / 4 + 3 / 4 * E(1 / 3) @ N(u2, 2 / 3)


def ssp33(E, N, u):
    u1 = E(2 / 3) @ (u + 2 / 3 * N(u, 0))
    u2 = 2 / 3 * E(2 / 3) @ u + (u1 + 4 / 3 * N(u1, 2 / 3)) / 3
    return (
        59 / 128 * E(1) @ u
        + 15 / 128 * E(1) @ (u + 4 / 3 * N(u, 0))
        + 27 / 64 * E(1 / 3) @ (u2 + 4 / 3 * N(u2, 2 / 3))
    )


def butcher(a, E, N, u):
    c, slopes, stage = [0], [], u
    for row in a:
        slopes.append(N(stage, c[-1]))
        c.append(float(sum(row)))
        shares = (float(row[j]) * E(c[-1] - c[j]) @ slopes[j] for j in range(len(row)))
        stage = E(c[-1]) @ u + sum(shares)
    return stage


def parametric(a, E, N, u):
    c, psi, slopes, stage = [0], [1], [], u
    for row in a:
        slopes.append(psi[-1] * N(stage, c[-1]))
        c.append(sum(row))
        psi.append(1 + E.x * np.dot(row, psi))
        shares = (row[j] * E.unshifted(c[-1] - c[j]) @ slopes[j] for j in range(len(row)))
        stage = (E.unshifted(c[-1]) @ u + sum(shares)) / psi[-1]
    return stage


def etd1(E, N, u):
    return E(1) @ u + E.phi(1) @ N(u, 0)


def etdrk2(E, N, u):
    first = etd1(E, N, u)
    return first + E.phi(2) @ (N(first, 1) - N(u, 0))


def etdrk4(E, N, u):
    half, (phi1, phi2, phi3) = E.halved().phi(1) / 2, map(E.phi, (1, 2, 3))
    a = E(1 / 2) @ u + half @ (n_u := N(u, 0))
    b = E(1 / 2) @ u + half @ (n_a := N(a, 1 / 2))
    c = E(1 / 2) @ a + half @ (2 * (n_b := N(b, 1 / 2)) - n_u)
    new = E(1) @ u + (phi1 - 3 * phi2 + 4 * phi3) @ n_u + (2 * phi2 - 4 * phi3) @ (n_a + n_b)
    return new + (4 * phi3 - phi2) @ N(c, 1)


def rkl2(E, N, u):
    """With three stages, in the form of Meyer, Balsara and Aslam."""

    def M(v, c):
        return E.shifted @ v + N(v, c)

    first = u + 2 / 15 * (start := M(u, 0))
    second = 3 / 2 * first - u / 2 + 3 / 5 * M(first, 2 / 15) - 2 / 5 * start
    return 25 / 12 * second - 5 / 6 * first - u / 4 + 5 / 6 * M(second, 2 / 5) - 5 / 9 * start


def substep(N, u, start, h):
    """Of the flow, in Shu and Osher's form."""
    first = u + h * N(u, start)
    second = 3 / 4 * u + (first + h * N(first, start + h)) / 4
    return u / 3 + 2 / 3 * (second + h * N(second, start + h / 2))


def strang(E, N, u):
    return E(1 / 2) @ substep(N, E(1 / 2) @ u, 0, 1)


def mclachlan(E, N, u):
    root = (2 * 326**0.5 + 36) ** (1 / 3)
    a = 1 / 2 - root / 12 + 1 / (6 * root)
    u = substep(N, substep(N, E(a) @ u, 0, 1 / 4), 1 / 4, 1 / 4)
    return E(a) @ substep(N, substep(N, E(1 - 2 * a) @ u, 1 / 2, 1 / 4), 3 / 4, 1 / 4)


SIFRK64 = [
    [1 / 9],
    [0, 2 / 9],
    [1 / 12, 0, 1 / 4],
    [0, 0, 5 / 18, 5 / 18],
    [5 / 24, 0, 0, 0, 5 / 8],
    [1 / 10, 0, 0, 1 / 2, 0, 2 / 5],
]
CLASSICAL = [[1 / 2], [0, 1 / 2], [0, 0, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]]
FORMULAS = {
    each.__name__: each
    for each in (sifrk11, heun33, ssp33, etd1, etdrk2, etdrk4, strang, mclachlan, rkl2)
} | {
    "sifrk64": partial(butcher, SIFRK64),
    "pifrk44": partial(parametric, CLASSICAL),
    "ifrk44": partial(butcher, CLASSICAL),
}
UNSTABILIZED = ("etdrk4", "ifrk44", "strang", "mclachlan", "rkl2")


def _formula(scheme):
    if not isinstance(scheme, str):
        return partial(butcher, scheme)
    if family := re.fullmatch(r"(sifrk|ssp)(\d+)2", scheme):
        return partial(sifrk_s2 if family[1] == "sifrk" else ssp_s2, int(family[2]))
    return FORMULAS[scheme]
