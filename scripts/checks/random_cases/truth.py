"""The true solution of a drawn case: SciPy's integrators on the same stencil."""

import hashlib
import math
import warnings
from functools import reduce
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from checks.random_cases.case import Case, centres
from scipy import integrate, sparse

MOST_WORK = 1e8  # values times evaluations, for SciPy


def true_solution(case: Case, cache: Path | None = None) -> tuple[np.ndarray, np.ndarray] | None:
    """On the small grid: the end, and each component's least and greatest value on the way there.

    None if SciPy fails or needs too much work, or if an embedded case disturbs its background.
    """
    if cache is None:
        return _solved(case)
    problem = case.model, case.lengths, case.walls, case.end, case.held, case.source, case.embedded
    name = hashlib.sha256(repr(problem).encode() + case.data.tobytes()).hexdigest()[:24]
    if not (path := cache / f"{name}.npz").exists():
        cache.mkdir(parents=True, exist_ok=True)
        np.savez(partial := path.with_suffix(".part.npz"), *_solved(case) or ())
        partial.rename(path)
    with np.load(path) as stored:
        return (stored["arr_0"], stored["arr_1"]) if stored.files else None


def _solved(case: Case) -> tuple[np.ndarray, np.ndarray] | None:
    count, cells = len(case.data), math.prod(case.points)
    laplacian, lower, upper = _laplacian(case)
    fixed = dict(zip("xyz", map(np.ravel, centres(case.points, case.lengths)), strict=False))
    fixed |= vars(np) | {"sum": lambda members: members.sum(axis=0)}
    unknowns, places = case.model.unknowns, case.places
    texts = [each.reaction for each in unknowns.values()]
    texts[0] += f" + {case.source or 0}"
    reactions = compile(f"[{', '.join(texts)}]", "case", "eval")
    inflow = {name: low * lower + high * upper for name, (low, high) in case.held.items()}
    calls = 0

    def rate(t: float, u: np.ndarray) -> np.ndarray:
        nonlocal calls
        calls += 1
        values = {name: u.reshape(count, cells)[places[name]] for name in unknowns}
        rates = []
        for name, f in zip(unknowns, eval(reactions, fixed, values | {"t": t}), strict=True):
            bend = (laplacian @ values[name].T).T + inflow.get(name, 0)
            force = unknowns[name].diffusivity * bend + f
            rates.append(-(laplacian @ force.T).T if unknowns[name].conserved else force)
        return np.concatenate(rates, axis=None)

    radius = 2 * abs(laplacian.diagonal()).max()
    fastest = max(u.diffusivity * radius ** (1 + u.conserved) for u in unknowns.values())
    stencil = abs(laplacian) + sparse.eye_array(cells)
    stencil = stencil @ stencil if case.model.conserves else stencil
    pattern = sparse.kron(np.ones((count, count)), stencil)
    methods: list[tuple[Any, dict[str, Any]]] = [(integrate.BDF, {"jac_sparsity": pattern})]
    if count * cells < 200:
        methods.insert(0, (integrate.LSODA, {}))
    elif fastest * case.end < 4000 or count * cells > 2000:
        methods = [(integrate.RK45, {}), *(methods if count * cells <= 2000 else [])]

    for method, keys in methods:
        u, calls = case.data.ravel(), 0
        least, greatest = (pick(u.reshape(count, -1), axis=1) for pick in (np.min, np.max))
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            for start, stop in pairwise(np.unique([0, *case.breaks, case.end])):
                ode = method(rate, start, u, stop, rtol=1e-7, atol=1e-11, **keys)
                while ode.status == "running" and calls * (u.size + 3000) < MOST_WORK:
                    try:
                        ode.step()
                    except (RuntimeError, ValueError):  # a Jacobian that is not finite
                        break
                    u = ode.y
                    least = np.minimum(least, u.reshape(count, -1).min(axis=1))
                    greatest = np.maximum(greatest, u.reshape(count, -1).max(axis=1))
                if ode.status != "finished" or not np.isfinite(u).all():
                    break
            else:
                end = u.reshape(case.data.shape)
                if case.embedded and (np.ptp(_faces(end), axis=1) > 1e-5).any():
                    return None
                return end, np.array([least, greatest])
    return None


def _faces(values: np.ndarray) -> np.ndarray:
    faces = (values.take([0, -1], axis).reshape(len(values), -1) for axis in range(1, values.ndim))
    return np.hstack(list(faces))


def _laplacian(case: Case) -> tuple[Any, np.ndarray, np.ndarray]:
    """The matrix, and what a value of 1 on the lower or on the upper Dirichlet walls adds."""
    lines, inflow = [], np.zeros((2, *case.data.shape[1:]))
    for axis, (n, wall) in enumerate(zip(case.points, case.walls, strict=True)):
        weight = (n / case.lengths[axis]) ** 2
        line = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
        for cell, other in ((0, -1), (-1, 0)):
            line[cell, other if wall == "periodic" else cell] += -1 if wall == "dirichlet" else 1
            np.moveaxis(inflow[cell], -1 - axis, 0)[cell] += 2 * weight * (wall == "dirichlet")
        lines.append(sparse.csr_array(weight * line))
    return sparse.csr_array(reduce(sparse.kronsum, lines)), *inflow.reshape(2, -1)
