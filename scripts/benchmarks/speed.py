"""The headline ratios: mpirun -n 2 python scripts/benchmarks/speed.py [points per side]"""

import sys

import numpy as np
from mpi4py import MPI
from mpi4py_fft import fftw
from plain_pfft import PlainPFFT
from timing import WORLD, Step, allen_cahn, alone, coupled, race, say, stepper

FLORY_HUGGINS = "0.4*log((1 - u)/(1 + u)) + 1.6*u"
# Whole fields that a step moves to or from memory: per stage the work array is read and written
# by both sweeps and the state is read; the state is written once.
FIELD_PASSES = 11
COSTED = ("history", "Flory-Huggins", "Neumann", "strang", "strang with history")


def plain(points: tuple[int, ...], comm: MPI.Intracomm) -> Step:
    def noise(box: tuple[slice, ...]) -> np.ndarray:
        return np.random.default_rng(0).uniform(-0.9, 0.9, [s.stop - s.start for s in box])

    return PlainPFFT(comm, points, 1e-4, 0.01, noise).step


def ffts_in_cache(n: int) -> Step:
    """A step's 2 stages × 2 directions × 3 axes of n²/2 complex lines, on one small strip."""
    a, b = (fftw.aligned((16, n), dtype=complex, fill=0) for _ in range(2))
    plan = fftw.get_planned_FFT(a, b, flags=(fftw.FFTW_MEASURE, fftw.FFTW_DESTROY_INPUT))
    return lambda: [plan() for _ in range(12 * n * n // 2 // 16)]


def memory_traffic(n: int) -> Step:
    field = np.ones(n**3)
    return lambda: np.negative(field, out=field)  # one read and one write


def main(n: int) -> None:
    points, ranks = (n,) * 3, WORLD.size
    variants = {
        "float32": {"precision": "float32"},
        "Flory-Huggins": {"reaction": FLORY_HUGGINS},
        "Neumann": {"boundary": "neumann"},
        "messages": {"transpose": "messages"},
    }
    solver, splitting = allen_cahn(points), allen_cahn(points, scheme="strang")
    rivals = {
        "plain, 1 rank": alone(lambda comm: plain(points, comm)),
        "engine, 1 rank": alone(lambda comm: stepper(allen_cahn(points, comm))),
        "FFTs in cache, 1 rank": alone(lambda _: ffts_in_cache(n)),
        "field read and written, 1 rank": alone(lambda _: memory_traffic(n)),
        "plain": plain(points, WORLD),
        "engine": stepper(solver),
        "history": stepper(solver, history=True),
        "strang": stepper(splitting),
        "strang with history": stepper(splitting, history=True),
        "2 fields": stepper(coupled(points, 2)),
        "16 fields": stepper(coupled(points, 16)),
    } | {name: stepper(allen_cahn(points, **options)) for name, options in variants.items()}
    t = race(rivals, rounds=15)

    say(f"{n}³, sifrk22; {ranks} ranks unless stated; ms per step")
    for name, seconds in t.items():
        say(f"  {name:32}{1e3 * seconds:9.1f}")
    one, engine = t["engine, 1 rank"], t["engine"]
    traffic = t["field read and written, 1 rank"] * FIELD_PASSES / 2
    ratios = {
        "speed against plain PFFT, 1 rank": t["plain, 1 rank"] / one,
        "speed against plain PFFT": t["plain"] / engine,
        "parallel efficiency": one / engine / ranks,
        "parallel efficiency, messages": one / t["messages"] / ranks,
        "speed of float32": engine / t["float32"],
        **{f"cost of {name}": t[name] / engine for name in COSTED},
        **{f"cost of {n} fields, per field": t[f"{n} fields"] / n / engine for n in (2, 16)},
        "step over its FFTs in cache": one / t["FFTs in cache, 1 rank"],
        "step over its memory traffic": one / traffic,
        "step over the sum of the two": one / (traffic + t["FFTs in cache, 1 rank"]),
    }
    for name, ratio in ratios.items():
        say(f"{name:34}{ratio:9.2f}")
    total = sum(solver.timings.values())
    say(", ".join(f"{phase} {seconds / total:.0%}" for phase, seconds in solver.timings.items()))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 256)
