"""Memory: what a run will need, what this node allows, and what the run has used."""

import math
import os
import resource
import sys
from contextlib import suppress
from itertools import zip_longest
from pathlib import Path, PurePosixPath

from sifrk_mpi import analysis, grains
from sifrk_mpi.accuracy import budget
from sifrk_mpi.case import Case
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.engine.contract import Method
from sifrk_mpi.engine.sharing import sharing_allowed
from sifrk_mpi.initial import reading_bytes
from sifrk_mpi.output.contents import Contents
from sifrk_mpi.output.sizes import size_text
from sifrk_mpi.target.sampling import choosing_bytes

PROGRAM_BYTES = 68 * 2**20
LIBRARY_BYTES = 125 * 2**20  # once for each node
_NETWORK_BYTES = 112 * 2**20  # libfabric's buffers in each rank, measured over TCP
_SLAB_BYTES = 8 * 2**20  # read out at a time, unless one plane is larger
_COPIES_OF_A_SLAB = 2.5  # read out, converted, and in the writer's buffers
_FORMULA_COPIES = 5  # the parts of an expression that are held while it is evaluated


def field_bytes(case: Case) -> int:
    """Of all fields together."""
    cells = math.prod(case.problem.grid.points) * len(case.problem.components)
    return cells * case.options.dtype.itemsize


def memory_terms(
    case: Case, method: Method, process_grid: list[int], ranks_per_node: int
) -> dict[str, int]:
    """The most that each part of a run takes on the fullest node, in bytes for each rank."""
    problem, analysed = case.problem, case.analysis
    cuts = zip_longest(problem.grid.shape, reversed(process_grid), fillvalue=1)
    box = [math.ceil(points / ranks) for points, ranks in cuts][: problem.grid.ndim]
    engine = method.memory(case.options.task(problem), process_grid, ranks_per_node)
    if case.choice:  # The trials have ended before the engine starts.
        engine = max(engine, choosing_bytes(problem) // ranks_per_node)
    return {
        "program": PROGRAM_BYTES + LIBRARY_BYTES // ranks_per_node,
        "engine": engine,
        "network": _network_bytes(case, method, process_grid, ranks_per_node),
        "initial data": reading_bytes(case.initial, problem),
        "grains": grains.bytes_per_rank(problem, case.initial, box),
        "accuracy": budget.bytes_per_rank(problem, case.accuracy, process_grid, ranks_per_node),
        "output": _output_bytes(case, box),
        "analysis": analysis.bytes_per_rank(analysed, box, ranks_per_node) if analysed else 0,
    }


def bytes_per_rank(case: Case, method: Method, process_grid: list[int], ranks_per_node: int) -> int:
    return sum(memory_terms(case, method, process_grid, ranks_per_node).values())


def _network_bytes(case: Case, method: Method, process_grid: list[int], ranks_per_node: int) -> int:
    """MPI's own buffers, as under Open MPI's cm layer, which also packs the messages in flight.

    Which layer will join the nodes is not known here, unless the environment names it.
    """
    layer = os.environ.get("OMPI_MCA_pml")  # noqa: SIM112
    if layer == "ob1" or (layer != "cm" and math.prod(process_grid) <= ranks_per_node):
        return 0
    sharing = ranks_per_node if sharing_allowed() else 1
    traffic = method.traffic(case.options.task(case.problem), process_grid, sharing)
    return _NETWORK_BYTES + traffic.bytes


def _output_bytes(case: Case, box: list[int]) -> int:
    block = math.prod(box) * len(case.problem.components) * case.options.dtype.itemsize
    slab = min(max(_SLAB_BYTES, block // box[0]), block)
    has_formulas = case.output_fields or any(key.endswith(".expression") for key in case.entries)
    contents = Contents(case.problem, case.options.dtype, case.output_fields)
    copies = _COPIES_OF_A_SLAB + (_FORMULA_COPIES if has_formulas else 0)
    return int(slab * copies) + contents.derivatives.bytes_per_rank(box)


def shortage(
    case: Case, method: Method, process_grid: list[int], ranks_here: int, extra: int = 0
) -> InputError | None:
    """The refusal, if `ranks_here` ranks cannot fit on this node, with `extra` bytes each."""
    needed, limit = (
        ranks_here * (bytes_per_rank(case, method, process_grid, ranks_here) + extra),
        node_limit(),
    )
    if needed <= limit:
        return None
    ranks = f"{ranks_here} ranks" if ranks_here > 1 else "rank"
    single = ", solver.precision = float32" if case.options.precision == "float64" else ""
    return InputError(
        f"the grid needs about {size_text(needed)} of memory for the {ranks} on this node, which"
        f" allows {size_text(limit)}; use more nodes{single} or fewer points",
        "grid.points",
    )


def node_limit(root: Path = Path("/")) -> int:
    """The node's memory, or the tightest limit of a control group that this process is in."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for line in _lines(root / "proc/self/cgroup"):
        _, controllers, path = line.split(":", 2)
        group = PurePosixPath(path.lstrip("/"))
        if controllers in ("", "memory"):  # version 2, version 1
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for each in (group, *group.parents):
                values = _lines(root / "sys/fs/cgroup" / controllers / each / name)
                limits += [int(value) for value in values if value.isdecimal()]
    return min(limits)


def peak_bytes(ranks_here: int) -> int:
    """This rank's peak, with its share of the memory and the libraries that its node's ranks share.

    Other programs that have loaded the same libraries take no share.
    """
    lines = _lines(Path("/proc/self/smaps_rollup")) + _lines(Path("/proc/self/status"))
    sizes = {line.split()[0]: int(line.split()[1]) for line in lines if line.endswith(" kB")}
    if "VmHWM:" in sizes:
        peak = sizes["VmHWM:"] - sizes.get("Rss:", 0) + sizes.get("Pss:", 0)
        if "Pss_File:" in sizes:
            peak += max(sizes["RssFile:"] // ranks_here - sizes["Pss_File:"], 0)
        return 1024 * peak
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def _lines(path: Path) -> list[str]:
    with suppress(OSError):
        return path.read_text(errors="replace").splitlines()
    return []
