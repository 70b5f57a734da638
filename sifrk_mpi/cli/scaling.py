"""Strong and weak scaling studies: run them here or through SLURM, collect, plot and predict."""

import math
import shlex
import shutil
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from sifrk_mpi.cli.options import add_case, add_set
from sifrk_mpi.core.errors import InputError

if TYPE_CHECKING:
    from sifrk_mpi.case import Case

KINDS = {
    "strong": "Time the case's grid on each rank count.",
    "weak": "Time a grid that grows with the ranks: the case's grid is one rank's share.",
}
MAX_COUNT = 10**7


def add_arguments(parser: ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")

    def action(name: str, summary: str) -> ArgumentParser:
        return actions.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    for kind, summary in KINDS.items():
        study = action(kind, summary)
        add_case(study)
        add_set(study)
        add = study.add_argument
        add("--ranks", nargs="+", type=_count, metavar="N", help="default: 1, 2, 4, ... all cores")
        add("--steps", type=_count, default=20, metavar="N", help="steps in each run (20)")
        add("--out", type=Path, metavar="DIR", help="a new folder, or a study to add runs to")
        add("--launcher", metavar="COMMAND", help="gets -n N appended (mpirun)")
        add("--slurm", action="store_true", help="submit one job for each rank count")
        add("--compare", action="store_true", help="one study by each method, side by side")

    add = action("collect", "Make a study's table, CSV and plot from its runs.").add_argument
    add("folder", metavar="DIR", type=Path)

    add = action("predict", "Predict large jobs from a study's compute rates.").add_argument
    add("folder", metavar="DIR", type=Path)
    add("--latency", type=_positive, default=2, metavar="µs", help="of the network (2)")
    add("--bandwidth", type=_positive, default=25, metavar="GB/s", help="of one node's link (25)")
    add("--ranks-per-node", type=_count, default=32, metavar="N", help="(32)")
    add("--copy-rate", type=_positive, default=5, metavar="GB/s", help="of a rank's messages (5)")


def execute(args: Namespace) -> int:
    if args.action == "collect":
        return 0 if _collect(args.folder) else 1
    if args.action == "predict":
        return _predict(args)
    return _measure_each_method(args) if args.compare else _measure(args)


def _measure_each_method(args: Namespace) -> int:
    from sifrk_mpi.engine.methods import METHODS

    folder = args.out or _new_folder(args.action)
    studies = [
        Namespace(
            **vars(args) | {"out": folder / name, "set": [*args.set, f"solver.method={name}"]}
        )
        for name in METHODS
    ]
    for study in studies:
        _planned(study)  # so that a refusal comes before any work
    status = max(map(_measure, studies))
    if args.slurm:
        print(f"To compare the two then: sifrk-mpi scaling collect {shlex.quote(str(folder))}")
    else:
        _compare(folder)
    return status


def _planned(args: Namespace) -> tuple["Case", dict[int, list[str]]]:
    """The case, and the overrides that make its run on each rank count."""
    from sifrk_mpi.case import load_case
    from sifrk_mpi.job.choosing import foreseen_case
    from sifrk_mpi.scaling import launch

    case = load_case(args.case, args.set)
    counts = sorted(set(args.ranks or launch.doubling(launch.available_ranks())))
    with case.origin.blame():
        case = foreseen_case(case, 1, 1)  # All rank counts must take the same steps.
        return case, {n: launch.overrides(case, args.action, n, args.steps) for n in counts}


def _measure(args: Namespace) -> int:
    from sifrk_mpi.engine.sharing import sharing_allowed
    from sifrk_mpi.scaling import launch
    from sifrk_mpi.scaling.study import RunFolder, Study, start_or_join

    launcher = _launcher(args)
    case, runs = _planned(args)
    shared_memory = sharing_allowed()
    folder = args.out or _new_folder(args.action)
    start_or_join(folder, Study(args.action, case.name, args.steps, shared_memory, case.settings))
    places = [RunFolder(folder, ranks) for ranks in runs]
    for place in places:
        place.reserve()

    succeeded = []
    if args.slurm:
        script = launch.job_script(args.action, folder)
        print(f"Submitting {script}")
        options = [f"--out={folder}", f"--steps={args.steps}", *launch.set_options(args.set)]
        options += [f"--launcher={args.launcher}"] if args.launcher else []
        succeeded = [launch.queue(place, script, [*options, "--", args.case]) for place in places]
        print(f"When the jobs have ended: sifrk-mpi scaling collect {shlex.quote(str(folder))}")
    else:
        for place in places:
            print(f"Running {place.output}", flush=True)
            succeeded += [launch.run_here(place, launcher, args.case, args.set + runs[place.ranks])]
        _collect(folder)
    return 0 if all(succeeded) else 1


def _launcher(args: Namespace) -> list[str]:
    """The words that start ranks, once it is clear that the runs can be started at all."""
    from sifrk_mpi.batch import require_sbatch

    if args.slurm:
        if not args.ranks:
            raise InputError("needs the rank counts, such as --ranks 64 128 256", "--slurm")
        require_sbatch()
        return []
    try:
        words = shlex.split(args.launcher or "mpirun")
    except ValueError as error:
        raise InputError(str(error).lower(), "--launcher") from None
    if not words or not shutil.which(words[0]):
        raise InputError(f"there is no program {''.join(words[:1])!r} here", "--launcher")
    return words


def _new_folder(kind: str) -> Path:
    number = 1
    while (folder := Path("runs", f"{kind}-{number}")).exists():
        number += 1
    return folder


def _collect(folder: Path) -> bool:
    """Whether there was a run to plot."""
    from sifrk_mpi.scaling.plots import plot_study
    from sifrk_mpi.scaling.report import compared_studies
    from sifrk_mpi.scaling.results import read_runs, table, write_csv
    from sifrk_mpi.scaling.study import read_study

    if studies := compared_studies(folder):
        collected = list(map(_collect, studies))
        _compare(folder)
        return any(collected)
    study = read_study(folder)
    runs, missing = read_runs(folder)
    title = f"{study.kind.capitalize()} scaling of {study.name}"
    print(f"{title}\n{table(runs, missing)}")
    write_csv(folder / "scaling.csv", runs, missing)
    print(folder / "scaling.csv")
    if runs:
        plot_study(folder / "scaling.png", title, runs, missing)
        print(folder / "scaling.png")
    return bool(runs)


def _compare(folder: Path) -> None:
    from sifrk_mpi.scaling.report import compare

    print(f"The two methods\n{compare(folder)}")
    print(folder / "comparison.csv", folder / "comparison.png", sep="\n")


def _predict(args: Namespace) -> int:
    from sifrk_mpi.engine.cost import Machine
    from sifrk_mpi.scaling.report import predict

    machine = Machine(
        latency=args.latency * 1e-6,
        bandwidth=args.bandwidth * 1e9,
        ranks_per_node=args.ranks_per_node,
        copy_rate=args.copy_rate * 1e9,
    )
    print(predict(args.folder, machine))
    print(args.folder / "prediction.csv", args.folder / "prediction.png", sep="\n")
    return 0


def _positive(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 < number < math.inf:
        raise ArgumentTypeError(f"{text!r} is not a positive number")
    return number


def _count(text: str) -> int:
    number = _positive(text)
    if not number.is_integer() or number > MAX_COUNT:
        raise ArgumentTypeError(f"{text!r} is not a whole number up to {MAX_COUNT:,}")
    return int(number)
