"""The commented case that `init` writes: a case's own values, and every other key to uncomment."""

from sifrk_mpi.case.case import load_case
from sifrk_mpi.case.keys import KEYS, SCALAR_FORMAT, SECTIONS
from sifrk_mpi.case.library import find_case, summary
from sifrk_mpi.text import toml_text

COMMENT_COLUMN = 36
PREAMBLE = f"""\
# The equation is u_t = L u + f(u) + source. Lists are in x, y, z order.
# Any real number may be an expression in quotes, such as "sqrt(2)*eps/4".

format_version = {SCALAR_FORMAT}"""
SECTION_HELP = {
    "parameters": "names that every expression may use",
    "initial": "one of random, expression and file",
}


def commented_case(name: str) -> str:
    settings = load_case(name).settings
    if settings["initial"].get("seed") == 0:
        del settings["initial"]["seed"]  # it would be in the way of any other initial data
    lines = [f"# {summary(find_case(name)) or 'A case for sifrk-mpi'}", "#", PREAMBLE]
    for section in SECTIONS:
        if section not in settings:
            continue
        lines += ["", _commented(f"[{section}]", SECTION_HELP.get(section))]
        given = settings[section]
        if section == "parameters":
            lines += toml_text(given).strip().split("\n")
        for dotted, key in KEYS.items():
            home, _, short = dotted.partition(".")
            if home == section:
                line = toml_text({section: {short: given.get(short, key.example)}}).split("\n")[1]
                lines.append(_commented(line if short in given else f"# {line}", key.help))
    return "\n".join(lines) + "\n"


def _commented(line: str, comment: str | None) -> str:
    return f"{line:<{COMMENT_COLUMN}}  # {comment}" if comment else line
