"""Steps chosen by `tolerance`."""

import numpy as np
import pytest
from dense import centres, laplacian
from error_against_work import TOLERANCES, Coarsening, savings
from scipy.integrate import solve_ivp
from unchecked import Solver

from sifrk_mpi import Grid, InputError, Problem, Random, SolverError
from sifrk_mpi.schemes.registry import SCHEMES

LINE = Grid(24, 0, 1, "neumann")
ADAPTIVE = [name for name in SCHEMES if SCHEMES[name].estimate_order]


@pytest.mark.slow
def test_coarsening_takes_less_work_and_the_error_follows_the_tolerance():
    coarsening = Coarsening(converged_step=0.004)
    adaptive = coarsening.adaptive()
    ratios = [error / tolerance for (_, error), tolerance in zip(adaptive, TOLERANCES, strict=True)]
    assert max(ratios) < 2 * min(ratios)
    assert min(savings(adaptive, coarsening.fixed("sifrk64", 11))) > 1.5


@pytest.mark.parametrize("scheme", ADAPTIVE)
def test_each_steps_error_is_within_the_tolerance(scheme):
    matrix, _ = laplacian(LINE, 0.003)
    u = 0.2 + 0.6 * np.cos(2 * np.pi * centres(LINE)[0])
    tolerance = 1e-6 if scheme == "mclachlan" else 1e-4  # so that some step is rejected
    with Solver(Problem(LINE, 0.003), u, scheme, step=5, tolerance=tolerance) as solver:
        for state in solver.steps(1):
            exact = solve_ivp(
                lambda t, u: matrix @ u + u - u**3, (0, state.dt), u, rtol=1e-10, atol=1e-12
            )
            u = solver.local()
            assert np.abs(u - exact.y[:, -1]).max() < tolerance
        attempts = solver.step_count + solver.rejected_steps
        each = {"strang": 3, "mclachlan": 6, "rkl2": 4}.get(scheme, SCHEMES[scheme].stages)
        assert solver.rejected_steps and solver.stage_evaluations == attempts * each
        assert state.time == 1 and solver.step_count < 300


@pytest.mark.parametrize("scheme", ["sifrk64", "pifrk44", "etdrk2"])
def test_a_loose_tolerance_keeps_the_bound(scheme):
    problem = Problem(Grid((13, 10)), 1e-3)
    with Solver(problem, Random(-1, 1), scheme, tolerance=0.1) as solver:
        assert max(state.max_norm for state in solver.steps(1000)) <= 1 + 1e-14
        assert solver.bound_guaranteed


def test_a_first_order_scheme_is_refused():
    with pytest.raises(InputError, match=r"time.tolerance: .*use sifrk64"):
        Solver(Problem(LINE), 0.5, "sifrk11", tolerance=1e-3)


def test_a_blow_up_stops_the_run():
    problem = Problem(LINE, reaction="u**2", bounds=(0, 2), kappa=0)
    with Solver(problem, 1, "sifrk64", tolerance=1e-2) as solver:
        with pytest.raises(SolverError, match="no step size meets the tolerance"):
            list(solver.steps(2))
        assert solver.time == pytest.approx(1, abs=0.01)
