"""Each program's side of peers.py.

A program is a function of (method, task) that returns `run(steps)`. That starts from the task's
field, and gives the seconds that the steps took and a function that fetches the result.
"""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from peer_problems import DIFFUSIVITY, GRADIENT, MOBILITY, Task

Timed = tuple[float, Callable[[], np.ndarray]]
Run = Callable[[Sequence[float]], Timed]


def timed(work: Callable[[], Any]) -> Timed:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, lambda: np.asarray(result)


def our_solver(task: Task, kappa: float | None = None, **options: Any) -> Any:
    from sifrk_mpi import Field, Grid, Problem, Solver, System

    grid, options = Grid(task.shape, 0, task.side), {"accuracy": {"check": "off"}} | options
    if task.equation == "allen-cahn":
        return Solver(Problem(grid, DIFFUSIVITY), task.start(), **options)
    c = Field(conserved=True, gradient=GRADIENT, mobility=MOBILITY, kappa=kappa)
    system = System(grid, {"c": c}, "5*(c - 0.3)^2*(0.7 - c)^2")
    return Solver(system, {"c": task.start()}, **options)


def our_seconds(solver: Any, end: float) -> float:
    """Of all steps, since the cost of one depends on its size."""
    solver.comm.Barrier()
    seconds, _ = timed(lambda: list(solver.steps(end, every=10**9)))
    return solver.comm.allreduce(seconds, max)


def sifrk_mpi(task: Task, **options: Any) -> tuple[int, Timed]:
    """A whole run, and how many steps it took."""
    with our_solver(task, **options) as solver:
        seconds = our_seconds(solver, task.end)
        field = solver.comm.bcast(solver.gather()) if np.prod(task.shape) <= 2**21 else None
    return solver.step_count, (seconds, lambda: field["c"] if isinstance(field, dict) else field)


def periodic(target: Any, value: Any) -> list[Any]:
    """Devito's equations for target = value, with the copies that make it periodic."""
    from devito import Eq

    equations = [Eq(target, value)]
    for axis, n in zip(target.grid.dimensions, target.grid.shape, strict=True):
        for ghost, image in ((-1, n - 1), (n, 0)):
            equations.append(Eq(*(target.indexify().subs(axis, at) for at in (ghost, image))))
    return equations


def devito(method: str, task: Task) -> Run:
    """The seven-point stencil under OpenMP, tuned by Devito, each stage in one sweep."""
    import devito as dv

    dv.configuration["language"], dv.configuration["log-level"] = "openmp", "ERROR"
    n, most_steps = task.points, 2**17
    grid = dv.Grid(task.shape, extent=[(n - 1) * task.cell] * 3, dtype=np.float64)
    u = dv.TimeFunction(name="u", grid=grid, space_order=2)
    a, b, c = (dv.TimeFunction(name=k, grid=grid, space_order=2, time_order=0) for k in "abc")
    dt = dv.Function(name="step", dimensions=[grid.time_dim], shape=[most_steps], dtype=np.float64)

    def slope(v: Any) -> Any:
        return DIFFUSIVITY * v.laplace + v - v * v * v

    stages = {
        "Euler": [(u.forward, u + dt * slope(u))],
        "Heun": [(a, u + dt * slope(u)), (u.forward, (u + a + dt * slope(a)) / 2)],
        "RK4": [
            (a, u + dt / 2 * slope(u)),
            (b, u + dt / 2 * slope(a)),
            (c, u + dt * slope(b)),
            (u.forward, (a + 2 * b + c - u) / 3 + dt / 6 * slope(c)),
        ],
    }[method]
    operator = dv.Operator([eq for each in stages for eq in periodic(*each)], subs=grid.spacing_map)
    dt.data[:] = 1e-6
    tuned = operator.arguments(time_M=2000, autotune="aggressive" if n > 128 else False)
    blocks = {name: size for name, size in tuned.items() if "_blk" in name and "size" in name}
    start = np.pad(task.start(), 2, "wrap")

    def run(steps: Sequence[float]) -> Timed:
        u.data_with_halo[0], dt.data[: len(steps)] = start, steps
        seconds, _ = timed(lambda: operator.apply(time_m=0, time_M=len(steps) - 1, **blocks))
        return seconds, lambda: np.array(u.data[len(steps) % 2])

    return run


def exponax(method: str, task: Task) -> Run:
    """Its own steppers, with the loop over equal steps compiled. Their set-up is not timed."""
    from itertools import groupby

    import equinox
    import exponax
    import jax

    jax.config.update("jax_enable_x64", True)
    steppers, allen_cahn = exponax.stepper.reaction, task.equation == "allen-cahn"
    offset = 0.0 if allen_cahn else 0.5
    start = jax.numpy.asarray(task.start()[None] - offset)

    @equinox.filter_jit
    def make(step: Any) -> Any:
        box, order = (task.ndim, task.side, task.points, step), int(method[-1])
        if allen_cahn:
            return steppers.AllenCahn(*box, diffusivity=DIFFUSIVITY, order=order)
        well = {"first_order_coefficient": -0.8, "third_order_coefficient": 20.0}
        return steppers.CahnHilliard(
            *box, diffusivity=MOBILITY, gamma=GRADIENT, order=order, **well
        )

    @equinox.filter_jit
    def repeat(stepper: Any, u: Any, count: Any) -> Any:
        return jax.lax.fori_loop(0, count, lambda _, u: stepper(u), u)

    def run(steps: Sequence[float]) -> Timed:
        u, seconds = start, 0.0
        for step, same in groupby(steps):
            stepper, count = jax.block_until_ready(make(np.array(step))), np.array(len(list(same)))
            began = time.perf_counter()
            u = repeat(stepper, u, count).block_until_ready()
            seconds += time.perf_counter() - began
        return seconds, lambda: np.asarray(u[0]) + offset

    return run


def evoxels(method: str, task: Task) -> Run:
    """Its reaction-diffusion problem, on JAX, with the step compiled as its own solver does.

    Its Allen-Cahn class is another equation: it clips u, and has a curvature term.
    """
    from functools import cache

    import jax
    from evoxels import VoxelFields, timesteppers, voxelgrid
    from evoxels.pdes import ReactionDiffusion

    jax.config.update("jax_enable_x64", True)
    grid = voxelgrid.VoxelGridJax(VoxelFields(task.shape, (task.side,) * 3).grid_info(), "float64")
    problem = ReactionDiffusion(grid, DIFFUSIVITY, lambda t, u, lib: u - u**3, A=1)
    stepper = getattr(timesteppers, {"Euler": "ForwardEuler", "RK4": "RungeKutta4"}[method])
    advance = cache(lambda step: jax.jit(stepper(problem, step).step))
    start = grid.init_scalar_field(task.start())

    def march(steps: Sequence[float]) -> Any:
        u = start
        for step in steps:
            u = advance(step)(0.0, u)
        return u.block_until_ready()

    return lambda steps: timed(lambda: march(steps))


def py_pde(method: str, task: Task) -> Run:
    """Its own classes, on Numba with threads and no trackers. It takes equal steps."""
    from functools import cache

    import pde

    pde.config["backend.numba.multithreading"] = "always"
    state = pde.ScalarField(pde.CartesianGrid([(0, task.side)] * task.ndim, task.points, True))
    equation, start, pace = pde.AllenCahnPDE(DIFFUSIVITY), task.start(), 1.0
    if task.equation == "cahn-hilliard":  # Its wells are at ±1.
        equation, start, pace = pde.CahnHilliardPDE(GRADIENT / 0.8), 5 * start - 2.5, 0.8 * MOBILITY
    solver = {"Euler": pde.EulerSolver, "RK4": pde.RungeKuttaSolver}[method](equation)
    advance = cache(lambda step: solver.make_stepper(state, pace * step))

    def run(steps: Sequence[float]) -> Timed:
        state.data[...] = start
        return timed(lambda: advance(steps[0])(state, 0.0, pace * sum(steps)))[
            0
        ], lambda: state.data

    return run


PEERS = {"Devito": devito, "exponax": exponax, "evoxels": evoxels, "py-pde": py_pde}
