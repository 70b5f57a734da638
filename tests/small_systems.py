"""Small systems, each beside its right-hand side written out with dense matrices."""

from functools import cache

import numpy as np
from dense import centres, laplacian
from scipy.integrate import solve_ivp
from unchecked import Solver

from sifrk_mpi import Field, Grid, Problem, System

END = 0.4
POINTS, UPPER = (11, 7), (11, 7)


def _noise(count, low, high):
    return np.random.default_rng(0).uniform(low, high, (count, *POINTS[::-1]))


def brusselator():
    """With walls of its own for each field, x and t, and a fixed map."""
    grid, other = (
        Grid(POINTS, 0, UPPER, ("periodic", "dirichlet"), {"y": values}) for values in ((1, 0.5), 2)
    )
    start = _noise(3, 0.5, 1.5)
    fields = {
        "a": Field(diffusivity=0.4, reaction="m - 3*a + a^2*b + 0.1*sin(x + t)", initial=start[0]),
        "b": Field(reaction="2*a - a^2*b", boundary_values={"y": 2}, initial=start[1]),
        "m": Field(diffusivity=0, reaction=0, initial=start[2]),
    }
    (la, wa), (lb, wb), x = laplacian(grid, 0.4), laplacian(other, 1), centres(grid)[0]

    def slope(t, a, b, m):
        return (
            la @ a + wa + m - 3 * a + a * a * b + 0.1 * np.sin(x + t),
            lb @ b + wb + 2 * a - a * a * b,
            0 * m,
        )

    return System(grid, fields), None, start, slope


def grains():
    grid, start = Grid(POINTS, 0, UPPER, "neumann"), _noise(3, 0, 0.55)
    density = "sum(eta^4/4 - eta^2/2) + 0.75*(sum(eta^2)^2 - sum(eta^4))"
    field, matrix = Field(count=3, gradient=0.3, mobility=2, initial=start), laplacian(grid, 0.3)[0]

    def slope(t, *members):
        squares = sum(eta**2 for eta in members)
        return [2 * (matrix @ e + e - e**3 - 3 * e * (squares - e**2)) for e in members]

    return System(grid, {"eta": field}, density), None, start, slope


def ripening():
    grid, start = Grid(POINTS, 0, UPPER, ("neumann", "periodic")), _noise(2, 0, 1)
    fields = {
        "c": Field(conserved=True, gradient=0.5, mobility=0.3, initial=start[0]),
        "p": Field(gradient=0.2, mobility=2, initial=start[1]),
    }
    matrix = laplacian(grid, 1)[0]

    def slope(t, c, p):
        well = 2 * p * (1 - p) * (1 - 2 * p)
        return (
            0.3 * matrix @ (2 * (c - p) - 0.5 * matrix @ c),
            -2 * (well - 2 * (c - p) - 0.2 * matrix @ p),
        )

    return System(grid, fields, "(c - p)^2 + p^2*(1 - p)^2"), None, start, slope


def driven():
    """One field, with a reaction in x, y and t."""
    grid, start = Grid(POINTS, 0, UPPER), _noise(1, -0.9, 0.9)
    matrix, (x, y) = laplacian(grid, 0.5)[0], centres(grid)

    def slope(t, u):
        return [matrix @ u + u * np.cos(x * y - 3 * t) - u**3 + t * (y > 2)]

    return Problem(grid, 0.5, "u*cos(x*y - 3*t) - u^3 + t*(y > 2)"), start[0], start, slope


@cache
def solved(example):
    problem, initial, start, slope = example()
    path = solve_ivp(
        lambda t, u: np.ravel(slope(t, *u.reshape(len(start), -1))),
        (0, END),
        start.ravel(),
        "DOP853",
        rtol=1e-12,
        atol=1e-13,
    )
    return problem, initial, path.y[:, -1].reshape(start.shape)


def error(example, scheme, step, **options):
    """The largest difference from solve_ivp, on all ranks."""
    problem, initial, exact = solved(example)
    with Solver(problem, initial, scheme, step, **options) as solver:
        list(solver.steps(END, every=1000))
        fields = problem.view.by_field(solver.local())
        found, wanted = list(fields.values()), problem.by_field(exact[:, *solver.box]).values()
        here = max(abs(a - b).max(initial=0) for a, b in zip(found, wanted, strict=True))
        return max(solver.comm.allgather(here))
