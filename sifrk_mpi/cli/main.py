"""The program's entry: find the command, and turn bad input into one message."""

import io
import os
import sys
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections.abc import Sequence
from typing import NoReturn

from sifrk_mpi.cli import (
    analyze,
    check,
    converge,
    init,
    report,
    resume,
    run,
    scaling,
    schemes,
)
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief, nearest, plain
from sifrk_mpi.job.launcher import launched_rank
from sifrk_mpi.job.request import BAD_INPUT, FAILED

COMMANDS = {
    "run": run,
    "resume": resume,
    "check": check,
    "converge": converge,
    "init": init,
    "schemes": schemes,
    "analyze": analyze,
    "report": report,
    "scaling": scaling,
}
ON_ALL_RANKS = ("run", "resume", "converge", "analyze")
DESCRIPTION = """\
Solve u_t = L u + f(u) and systems of such fields (Allen-Cahn, Cahn-Hilliard,
grain growth) on any number of MPI ranks, with schemes that keep the bounds.
Without a command it runs the case `demo`, and takes the options of `run`."""
EXAMPLES = """\
examples:
  mpirun -n 2 sifrk-mpi                         run the 3D demo
  sifrk-mpi init                                write a case file to edit
  sifrk-mpi check case.toml --ranks 512         memory, disk and the bound
  sifrk-mpi converge case.toml --error 1e-3     the step for that error
  srun sifrk-mpi run case.toml --out big        run it
  srun sifrk-mpi resume big --set time.end=500  continue or extend it
  sifrk-mpi report big                          see it, as one HTML page

exit status:
  0 finished, 2 bad input, 75 stopped early with a checkpoint, 1 anything else"""


class Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")

    def print_help(self, file: object = None) -> None:
        if launched_rank() == 0:
            takes_case = self.prog == "sifrk-mpi" or "CASE" in self.format_usage()
            print(self.format_help() + (_builtin_cases() if takes_case else ""), end="")


def main(argv: Sequence[str] | None = None) -> int:
    # Under a launcher only the first copy speaks or fails: another's exit would get it killed.
    first = launched_rank() == 0
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        args = _parser().parse_args(_with_command(sys.argv[1:] if argv is None else argv))
        execute = _print_versions if args.version else COMMANDS[args.command].execute
        status: int = execute(args) if first or args.command in ON_ALL_RANKS else 0
        sys.stdout.flush()
        return status
    except InputError as error:
        if first:
            print(f"error: {error}", file=sys.stderr)
        return BAD_INPUT if first else 0
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except KeyboardInterrupt:
        return FAILED


def _with_command(words: Sequence[str]) -> list[str]:
    if words and words[0] in ("-h", "--help", "--version"):
        return list(words)
    if not words or words[0].startswith("-"):
        return ["run", *words]
    if plain(words[0]) in COMMANDS:
        return [plain(words[0]), *words[1:]]
    from sifrk_mpi.case import builtin_cases

    is_case = os.path.isfile(words[0]) or words[0] in builtin_cases()
    hint = f"did you mean `run {words[0]}`?" if is_case else nearest(words[0], COMMANDS)
    raise InputError(f"{brief(words[0])} is no command; {hint}")


def _parser() -> Parser:
    parser = Parser(
        prog="sifrk-mpi",
        description=DESCRIPTION,
        epilog=EXAMPLES,
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "--version",
        action="store_true",
        help="show the versions of the program, MPI, FFTW and HDF5",
    )
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    for name, module in COMMANDS.items():
        summary = (module.__doc__ or "").partition("\n")[0]
        # An abbreviation that works today would break when an option is added.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.add_arguments(command)
    return parser


def _builtin_cases() -> str:
    from sifrk_mpi.case import builtin_cases

    cases = builtin_cases()
    width = max(map(len, cases))
    return "\nbuilt-in cases:\n" + "".join(f"  {name:<{width}}  {cases[name]}\n" for name in cases)


def _print_versions(args: Namespace) -> int:
    from sifrk_mpi.job.banner import aligned
    from sifrk_mpi.job.versions import versions
    from sifrk_mpi.output.fields import PARALLEL

    names = {"python": "Python", "mpi": "MPI", "fftw": "FFTW", "hdf5": "HDF5"}
    found = versions()
    found["hdf5"] += ", parallel" if PARALLEL else ", serial"
    print(aligned({names.get(name, name): found[name] for name in found}))
    return 0
