"""The convolution method against the FFT, and against the processor's limits.

mpirun -n 2 python scripts/benchmarks/convolution.py [race] [ranks] [limits] [memory]
scripts/cluster/two-hosts --rate 3gbit 1 $(which python) scripts/benchmarks/convolution.py race
"""

import resource
import sys
from functools import partial

import numpy as np
from mpi4py import MPI
from timing import WORLD, Step, alone, race, say, stepper

from sifrk_mpi import Grid, Problem, Random, Solver
from sifrk_mpi.engine.convolution.sizes import kernels
from sifrk_mpi.jit import Code, Pointer, Value, Variable, bind
from sifrk_mpi.jit.compiler import vector_lanes

N = 256
LANES = vector_lanes(np.dtype(float))


def coarsening(
    comm: MPI.Intracomm = WORLD,
    points: tuple[int, ...] = (N,) * 3,
    scheme: str = "strang",
    step: float = 0.01,
    method: str = "convolution",
) -> Solver:
    """The paper's problem, on cells of 1/256."""
    problem = Problem(Grid(points, 0, [n / 256 for n in points]), 1e-4)
    return Solver(
        problem,
        Random(-0.9, 0.9),
        scheme,
        step,
        method=method,
        comm=comm,
        accuracy={"check": "off"},
    )


def against_the_fft() -> None:
    say(f"{N}³ on {WORLD.size} ranks: ms for a strang step")
    for step in (0.01, 0.1):
        methods = ("fft", "convolution")
        seconds = race({m: stepper(coarsening(step=step, method=m)) for m in methods}, rounds=15)
        times = ", ".join(f"{method} {1e3 * each:.1f}" for method, each in seconds.items())
        say(f"  step {step}: {times}; ratio {seconds['fft'] / seconds['convolution']:.2f}")


def on_more_ranks() -> None:
    share = stepper(coarsening(MPI.COMM_SELF, (N, N, N // WORLD.size)))
    rivals = {
        "one": alone(lambda comm: stepper(coarsening(comm))),
        "all": stepper(coarsening()),
        "apart": lambda: (share(), WORLD.Barrier()),
        "history": stepper(coarsening(), history=True),
        "sifrk22": stepper(coarsening(scheme="sifrk22")),
        "ifrk44": stepper(coarsening(scheme="ifrk44")),
    }
    ms = {name: 1e3 * each for name, each in race(rivals, rounds=15).items()}
    efficiency = ms["one"] / ms["all"] / WORLD.size
    say(f"{N}³, step 0.01: ms for a step on {WORLD.size} ranks")
    say(f"  strang {ms['all']:.1f}; on one rank {ms['one']:.1f}; efficiency {efficiency:.0%}")
    say(f"  without halos, the machine allows {ms['one'] / ms['apart'] / WORLD.size:.0%}")
    say(f"  strang with a history row {ms['history']:.1f}")
    say(f"  sifrk22 {ms['sifrk22']:.1f}, ifrk44 {ms['ifrk44']:.1f}")


def _multiply_add(code: Code, numbers: Pointer, turns: Value) -> None:
    factor = numbers.load(0, LANES)
    chains = [Variable(numbers.load(n * LANES, LANES)) for n in range(12)]
    for _ in code.range(0, turns):
        for chain in chains:
            chain.value = chain.value * factor + factor
    for n, chain in enumerate(chains):
        numbers.store(n * LANES, chain.value)


def against_the_limits() -> None:
    """One rank. The arithmetic is that of the taps alone: the reaction's is not counted."""
    steps, turns, solvers = (0.01, 0.1, 0.45), 10**7, {}

    def strang(step: float, comm: MPI.Intracomm) -> Step:
        solvers[step] = coarsening(comm, step=step)
        return stepper(solvers[step])

    field = np.ones(N**3)
    rivals = {step: alone(partial(strang, step)) for step in steps}
    rivals["peak"] = alone(lambda _: bind(_multiply_add, numbers=np.zeros(12 * LANES), turns=turns))
    rivals["memory"] = alone(lambda _: partial(np.negative, field, out=field))
    seconds = race(rivals, rounds=5)
    peak, bandwidth = 24 * LANES * turns / seconds["peak"], 2 * field.nbytes / seconds["memory"]
    say(f"One core: {peak / 1e9:.1f} Gflop/s; {bandwidth / 1e9:.1f} GB/s, reading and writing")
    for step, solver in solvers.items():
        radius = len(kernels(solver.options.task(solver.problem), 0, step)[0]) - 1
        flops, moved = 3 * (3 * radius + 2) * N**3, 4 * field.nbytes
        say(
            f"  step {step}, radius {radius}: {1e9 * seconds[step] / N**3:.2f} ns a cell;"
            f" {flops / seconds[step] / peak:.0%} of the peak,"
            f" {moved / seconds[step] / bandwidth:.0%} of the bandwidth"
        )


def memory() -> None:
    """Run it first: the peak of a process never falls."""
    with coarsening(points=(512,) * 3) as solver:
        list(solver.steps(0.04, every=2))
    peak = WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
    say(f"512³ on {WORLD.size} ranks: {peak / 8 / 512**3:.2f} fields, with Python and MPI")


if __name__ == "__main__":
    parts = {
        "memory": memory,
        "race": against_the_fft,
        "ranks": on_more_ranks,
        "limits": against_the_limits,
    }
    for name in sys.argv[1:] or parts:
        parts[name]()
