"""The arguments that several commands share."""

from argparse import SUPPRESS, ArgumentParser


def add_case(parser: ArgumentParser) -> None:
    parser.add_argument(
        "case", metavar="CASE", nargs="?", default=SUPPRESS, help="a TOML file or a built-in case"
    )
    parser.add_argument(
        "--default-case",
        dest="case",
        metavar="CASE",
        default="demo",
        help="for job scripts: the case if none follows (demo)",
    )


def add_set(parser: ArgumentParser, keys: str = "the case, as in time.end=20") -> None:
    parser.add_argument(
        "--set",
        metavar="KEY=VALUE",
        action="append",
        default=[],
        help=f"change a key of {keys}; may be repeated",
    )


def add_wall_time(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--wall-time",
        metavar="TIME",
        default="unlimited",
        help="stop with a checkpoint within this time, spelled as for SLURM: 90, 2:00:00, 1-12",
    )
