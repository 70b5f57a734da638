"""Make the tables and figures of Li, Li, Ju and Feng's sIFRK paper with this solver.

The quick mode takes a few minutes on one core; --full runs the paper's sizes. Every run is kept in
an output folder of its own, so a second call continues where the first one stopped.
"""

import argparse
import shlex
from pathlib import Path

from paper import experiments, travelling_wave
from paper.study import Study

EXPERIMENTS = {
    "wave": travelling_wave.tables,
    "flory-huggins": experiments.flory_huggins,
    "bubble": experiments.bubble,
    "ssp-overshoot": experiments.ssp_overshoot,
    "coarsening-3d": experiments.coarsening_3d,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="the paper's sizes")
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("--out", type=Path, help="default: runs/paper-quick or runs/paper-full")
    parser.add_argument("--launcher", type=shlex.split, default=[], help="such as 'mpirun -n 8'")
    parser.add_argument(
        "--fine-end",
        type=float,
        metavar="TIME",
        help="end the 3D runs with steps of 0.05 and 0.01 early: they are most of the work",
    )
    args = parser.parse_args()
    folder = args.out or Path("runs", "paper-full" if args.full else "paper-quick")
    folder.mkdir(parents=True, exist_ok=True)
    study = Study(folder, args.full, args.launcher, args.fine_end)
    for name in args.only:
        text = EXPERIMENTS[name](study)
        (folder / f"{name}.md").write_text(text, encoding="utf-8")
        print(f"\n# {name}\n\n{text}", flush=True)
    print(f"The tables and figures are in {folder}")


if __name__ == "__main__":
    main()
