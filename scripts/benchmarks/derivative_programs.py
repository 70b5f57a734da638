"""The two periodic problems of derivatives.py, and each program's side of them, in float64.

A program is a function of (problem, method, points) that returns `run(count, end)`. That takes so
many equal steps, and gives their seconds and a function that fetches the result.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from peer_programs import Timed, periodic, timed

TILE = 32
Run = Callable[[int, float], Timed]


class Equation(NamedTuple):
    cell: float
    end: float
    noise: tuple[float, float]
    shortest_wave: float = 0

    def start(self, points: int) -> np.ndarray:
        """Tiles of one small box, so that every grid has the same error."""
        tile = np.random.default_rng(0).uniform(*self.noise, (TILE,) * 3)
        if self.shortest_wave:
            cycles = sum(each**2 for each in np.ix_(*[np.fft.fftfreq(TILE, self.cell)] * 3))
            tile = np.fft.ifftn(np.fft.fftn(tile) * (cycles * self.shortest_wave**2 < 1)).real
        return np.tile(tile, (points // TILE,) * 3)


EQUATIONS = {
    # c_t = div(c(1 - c) grad μ), with μ = 2c(1 - c)(1 - 2c) - Δc
    "cahn-hilliard": (SPINODAL := Equation(1.0, 800, (0.45, 0.55))),
    # u_t = 0.7u - (1 + Δ)²u + u² - u³, exponax's default, with eight cells to a wavelength.
    # From white noise, both programs would converge at first order.
    "swift-hohenberg": (STRIPES := Equation(math.pi / 4, 20, (-0.1, 0.1), shortest_wave=4)),
}


def sifrk_mpi(name: str, method: str, points: int) -> Run:
    """Through the public API, without the accuracy check."""
    from sifrk_mpi import Field, Grid, Solver, System

    equation = EQUATIONS[name]
    grid, start = Grid((points,) * 3, 0, points * equation.cell), equation.start(points)
    if equation is SPINODAL:
        field = Field(conserved=True, gradient=1, mobility="u*(1 - u)", initial=start)
        problem = System(grid, {"u": field}, "u^2*(1 - u)^2")
    else:
        rate = "0.7*u - (u + 2*lap(u) + lap(lap(u))) + u^2 - u^3"
        problem = System(grid, {"u": Field(rate=rate, operator="spectral", initial=start)})

    def run(count: int, end: float) -> Timed:
        with Solver(problem, None, method, end / count, accuracy={"check": "off"}) as solver:
            solver.comm.Barrier()
            seconds, _ = timed(lambda: len(list(solver.steps(end, every=10**9))))
            fields = solver.comm.bcast(solver.gather())
            return solver.comm.allreduce(seconds, max), lambda: fields["u"]

    return run


def devito(name: str, method: str, points: int) -> Run:
    """The same differences under OpenMP, tuned by Devito: a sweep for μ, and one for the stage."""
    import devito as dv

    assert EQUATIONS[name] is SPINODAL
    dv.configuration["language"], dv.configuration["log-level"] = "openmp", "ERROR"
    grid = dv.Grid((points,) * 3, extent=[(points - 1) * SPINODAL.cell] * 3, dtype=np.float64)
    u = dv.TimeFunction(name="u", grid=grid, space_order=2)
    a, mu = (dv.TimeFunction(name=k, grid=grid, space_order=2, time_order=0) for k in ("a", "mu"))
    dt = dv.Constant(name="step", dtype=np.float64)

    def stage(target: Any, c: Any, value: Callable[[Any], Any]) -> list[Any]:
        rate = 0
        for axis in grid.dimensions:
            for beside in (axis - axis.spacing, axis + axis.spacing):
                face = (c + c.subs(axis, beside)) / 2
                mobility = dv.Max(face * (1 - face), 0)  # c overshoots 0 and 1 a little
                rate += mobility * (mu.subs(axis, beside) - mu) / axis.spacing**2
        potential = 2 * c * (1 - c) * (1 - 2 * c) - c.laplace
        return periodic(mu, potential) + periodic(target, value(rate))

    if method == "Euler":
        equations = stage(u.forward, u, lambda rate: u + dt * rate)
    else:
        equations = stage(a, u, lambda rate: u + dt * rate)
        equations += stage(u.forward, a, lambda rate: (u + a + dt * rate) / 2)
    operator = dv.Operator(equations, subs=grid.spacing_map)
    tuned = operator.arguments(time_M=2000, step=0, autotune=points > TILE and "aggressive")
    blocks = {key: size for key, size in tuned.items() if "_blk" in key and "size" in key}
    start = np.pad(SPINODAL.start(points), 2, "wrap")

    def run(count: int, end: float) -> Timed:
        u.data_with_halo[0] = start
        seconds, _ = timed(
            lambda: operator.apply(time_m=0, time_M=count - 1, step=end / count, **blocks)
        )
        return seconds, lambda: np.array(u.data[count % 2])

    return run


def evoxels(name: str, method: str, points: int) -> Run:
    """Its Cahn-Hilliard class on JAX, with the step compiled as its own solver does."""
    import jax
    from evoxels import VoxelFields, timesteppers, voxelgrid
    from evoxels.pdes import CahnHilliard

    assert EQUATIONS[name] is SPINODAL
    jax.config.update("jax_enable_x64", True)
    fields = VoxelFields((points,) * 3, (points * SPINODAL.cell,) * 3)
    grid = voxelgrid.VoxelGridJax(fields.grid_info(), "float64")
    problem = CahnHilliard(grid, eps=0.5, mu_hom=lambda c, lib: 2 * c * (1 - c) * (1 - 2 * c))
    start = grid.init_scalar_field(SPINODAL.start(points))

    @cache
    def advance(step: float) -> Any:
        if method == "IMEX":
            stepper = timesteppers.PseudoSpectralIMEX(problem, step)
        else:  # With s stages, RKC2 is stable up to 0.65 (s² - 1) over the fastest rate, 36.
            stepper = timesteppers.RKC2(problem, step, math.ceil(math.sqrt(1 + 36 * step / 0.65)))
        compiled = jax.jit(stepper.step)
        compiled(0.0, start).block_until_ready()
        return compiled

    def run(count: int, end: float) -> Timed:
        step = advance(end / count)

        def march() -> Any:
            u = start
            for _ in range(count):
                u = step(0.0, u)
            return u[0].block_until_ready()

        return timed(march)

    return run


def exponax(name: str, method: str, points: int) -> Run:
    """Its own stepper, with the loop over the steps compiled. The set-up is not timed."""
    import equinox
    import exponax
    import jax

    assert EQUATIONS[name] is STRIPES
    jax.config.update("jax_enable_x64", True)
    start = jax.numpy.asarray(STRIPES.start(points)[None])

    @equinox.filter_jit
    def make(step: Any) -> Any:
        return exponax.stepper.reaction.SwiftHohenberg(
            3, points * STRIPES.cell, points, step, order=int(method[-1]), dealiasing_fraction=1.0
        )

    @equinox.filter_jit
    def repeat(stepper: Any, count: Any) -> Any:
        return jax.lax.fori_loop(0, count, lambda _, u: stepper(u), start)[0]

    def run(count: int, end: float) -> Timed:
        stepper = jax.block_until_ready(make(np.array(end / count)))
        return timed(lambda: repeat(stepper, np.array(count)).block_until_ready())

    return run


PROGRAMS = {"sifrk-mpi": sifrk_mpi, "Devito": devito, "evoxels": evoxels, "exponax": exponax}
