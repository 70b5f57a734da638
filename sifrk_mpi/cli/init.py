"""Write a commented case file and the SLURM templates into the current folder."""

from argparse import ArgumentParser, Namespace

from sifrk_mpi.core.errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "case", metavar="CASE", nargs="?", default="demo", help="the case to start from (demo)"
    )


def execute(args: Namespace) -> int:
    from sifrk_mpi.batch import job_scripts
    from sifrk_mpi.case import commented_case

    files = {"case.toml": commented_case(args.case), **job_scripts("case.toml")}
    written = [name for name, text in files.items() if _create(name, text)]
    if not written:
        raise InputError(f"{', '.join(files)} exist already, and init overwrites nothing")
    for name in files:
        print(f"wrote {name}" if name in written else f"kept  {name}, which exists already")
    print("Next: edit case.toml, then `sifrk-mpi check case.toml` and `sbatch -n 4 run.sbatch`.")
    return 0


def _create(name: str, text: str) -> bool:
    try:
        with open(name, "x", encoding="utf-8", errors="surrogateescape") as file:
            file.write(text)
    except FileExistsError:
        return False
    except OSError as error:
        raise InputError(f"cannot write {name} in this folder: {error.strerror}") from None
    return True
