"""The cost model against measured steps on two hosts, each with one rank and a link of 3 Gbit/s:

scripts/cluster/two-hosts --rate 3gbit 1 $PWD/.venv/bin/python scripts/benchmarks/cost_model.py 3
"""

import sys

from timing import WORLD, allen_cahn, race, say, stepper

from sifrk_mpi.engine.cost import Machine, step_cost
from sifrk_mpi.engine.methods import METHODS
from sifrk_mpi.stepping.solution import step_seconds

RUNS = [("strang", 0.01), ("strang", 0.2), ("ifrk44", 0.2), ("mclachlan", 0.5), ("sifrk22", 0.05)]
# Between these hosts messages go by TCP, which costs far more than a cluster's network.
TCP = {"latency": 3e-5, "copy_rate": 1.5e9}


def main(gigabits: float) -> None:
    machine = Machine(ranks_per_node=1, bandwidth=gigabits * 1e9 / 8, **TCP)
    say(f"256³, ms per step\n{'':34}measured   model   error")
    for scheme, step in RUNS:
        solvers = {
            name: allen_cahn((256,) * 3, step=step, scheme=scheme, method=name) for name in METHODS
        }
        measured = race({name: stepper(solver) for name, solver in solvers.items()}, rounds=7)
        for name, solver in solvers.items():
            task, method = solver.options.task(solver.problem), METHODS[name]
            grid = solver.process_grid
            compute = step_seconds(method, task, solver.setup.control, grid)  # as a target has it
            traffic = method.traffic(task, grid, machine.ranks_per_node)
            model = step_cost(name, compute, traffic, WORLD.size, machine).seconds
            figures = f"{1e3 * measured[name]:8.0f}{1e3 * model:8.0f}"
            say(f"{scheme:8}{step:<6}{name:20}{figures}{model / measured[name] - 1:+8.0%}")
            solver.close()


if __name__ == "__main__":
    main(float(sys.argv[1]))
