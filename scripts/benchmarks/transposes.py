"""How well the FFT method hides its transposes: python scripts/benchmarks/transposes.py

Two ranks take steps on one host, on two pretend hosts, and then with the link slowed until a step's
bytes take as long as that whole step did. The last time over the one before is 2 if messages and
sweeps take turns, and 1 if they overlap in full. Making the hosts needs root.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

TWO_HOSTS = Path(__file__).parents[1] / "cluster" / "two-hosts"


def time_steps(args: argparse.Namespace) -> None:
    """On the ranks: prints a step's seconds, and the bytes that a rank alone on its host sends."""
    from timing import allen_cahn, race, say, stepper

    from sifrk_mpi.engine.fourier.method import Fourier

    with allen_cahn(args.points, scheme=args.scheme) as solver:
        seconds = race({"step": stepper(solver)}, args.rounds)["step"]
    traffic = Fourier().traffic(solver.options.task(solver.problem), solver.process_grid, 1)
    say(f"{seconds} {traffic.bytes * traffic.exchanges}")


def on_ranks(*launcher: object) -> tuple[float, float]:
    # The second host inherits no environment.
    python = ["env", f"PYTHONPATH={os.environ.get('PYTHONPATH', '')}", sys.executable]
    command = [*map(str, launcher), *python, Path(__file__).resolve(), "--as-rank", *sys.argv[1:]]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    seconds, nbytes = map(float, output.split())
    return seconds, nbytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, nargs="+", default=[256] * 3)
    parser.add_argument("--scheme", default="sifrk22")
    parser.add_argument("--rounds", type=int, default=11)
    parser.add_argument("--as-rank", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.as_rank:
        return time_steps(args)
    shared, _ = on_ranks("mpirun", "-n", 2)
    free, nbytes = on_ranks(TWO_HOSTS, 1)
    bits_per_second = round(8 * nbytes / free)
    slow, _ = on_ranks(TWO_HOSTS, "--rate", f"{bits_per_second}bit", 1)
    print(f"{args.scheme} on {args.points} points; each rank sends {nbytes / 1e6:.1f} MB a step")
    print(f"{'one host':28}{1e3 * shared:8.1f} ms")
    print(f"{'two hosts, free link':28}{1e3 * free:8.1f} ms")
    link = f"two hosts, {bits_per_second / 1e9:.2f} Gbit/s"
    print(f"{link:28}{1e3 * slow:8.1f} ms, {slow / free:.2f} times as long")


if __name__ == "__main__":
    main()
