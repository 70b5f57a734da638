"""The cost model, scaled to a study's own cores and carried to other grids and rank counts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sifrk_mpi.engine.contract import Task
from sifrk_mpi.engine.cost import Cost, Machine
from sifrk_mpi.engine.methods import METHODS, predicted_cost
from sifrk_mpi.model.equations import Component
from sifrk_mpi.model.grid import Grid
from sifrk_mpi.model.operators import Laplace
from sifrk_mpi.scaling.results import Run


@dataclass(frozen=True)
class Prediction:
    points: Sequence[int]
    ranks: int
    process_grid: Sequence[int]
    cost: Cost
    other_method: Cost | None
    """By the other method, if that can serve."""


@dataclass(frozen=True)
class Model:
    task: Task
    base: Run
    machine: Machine

    def predict(self, points: Sequence[int], ranks: int) -> Prediction:
        """One step of the study's case, with cells of the same size."""
        base, method, task = self.base, METHODS[self.base.method], on_grid(self.task, points)
        # A step's median time, split as the phases are: the phases' totals include any hiccup.
        share = (base.phases["transforms"] + base.phases["pointwise"]) / sum(base.phases.values())
        usual = method.compute_seconds(on_grid(self.task, base.points), base.process_grid)
        slowness = share * base.seconds_per_step / usual
        process_grid = method.process_grid(task, ranks, None)
        costs = {
            name: predicted_cost(each, task, ranks, self.machine, slowness)
            for name, each in METHODS.items()
            if not each.refusal(self.task)
        }
        cost = costs.pop(base.method)
        assert cost
        return Prediction(points, ranks, process_grid, cost, next(iter(costs.values()), None))


def crossover(series: Sequence[Prediction]) -> int | None:
    """The first rank count at which the messages cost more than the computing."""
    return next((each.ranks for each in series if each.cost.messages > each.cost.compute), None)


def on_grid(task: Task, points: Sequence[int]) -> Task:
    """With what the cost depends on: the fields, the plan, and how far a step diffuses."""
    spacing = tuple(np.resize(task.grid.spacing, len(points)).tolist())
    grid = Grid(points, 0, np.multiply(points, spacing).tolist())

    def moved(component: Component) -> Component:
        diffusivity = tuple(np.resize(component.operator.diffusivity, len(points)).tolist())
        return replace(component, grid=grid, operator=Laplace(diffusivity, spacing))

    return replace(task, components=tuple(map(moved, task.components)))
