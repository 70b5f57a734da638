"""Tell what a case needs and whether its bound is guaranteed, without running it."""

import math
from argparse import ArgumentParser, Namespace

from sifrk_mpi.cli.options import add_case, add_set


def add_arguments(parser: ArgumentParser) -> None:
    add_case(parser)
    add_set(parser)
    parser.add_argument("--ranks", metavar="N", help="the number of ranks (1)")
    parser.add_argument("--nodes", metavar="N", default="1", help="the nodes they are on (1)")


def execute(args: Namespace) -> int:
    from sifrk_mpi.case import load_case
    from sifrk_mpi.case.values import whole
    from sifrk_mpi.engine.methods import choose_method
    from sifrk_mpi.job.banner import (
        aligned,
        by_field,
        describe,
        domain_lines,
        interval,
        traffic_text,
        verdict,
        warnings,
    )
    from sifrk_mpi.job.choosing import foreseen_case
    from sifrk_mpi.job.estimate import disk_bytes, dry_setup, step_count, stored_series
    from sifrk_mpi.job.memory import bytes_per_rank, node_limit
    from sifrk_mpi.job.porosity import predicted
    from sifrk_mpi.job.stop_when import check_names
    from sifrk_mpi.output.sizes import size_text

    case = load_case(args.case, args.set)
    ranks = whole(1)(args.ranks or math.prod(case.options.process_grid or ()), {}, "--ranks")
    per_node = math.ceil(ranks / whole(1)(args.nodes, {}, "--nodes"))
    with case.origin.blame():
        check_names(case)
        case = foreseen_case(case, ranks, per_node)
        task = case.options.task(case.problem)
        method = choose_method(case.options.method, task, ranks, per_node)
        process_grid = method.process_grid(task, ranks, case.options.process_grid)
        setup, seen, sampled = dry_setup(case, method)
        inside, is_sample = predicted(case.problem, process_grid)
    problem, per_rank = case.problem, bytes_per_rank(case, method, process_grid, per_node)

    lines = describe(case, method.name, process_grid, per_node)
    lines |= domain_lines(problem.grid, inside, is_sample)
    if 1 < ranks == per_node:
        apart = traffic_text(method.traffic(task, process_grid, 1)) or "none"
        lines["messages"] = f"none leave one node; see --nodes. With a node for each rank: {apart}"
    if steps := step_count(case, setup.control):
        lines["steps"] = f"about {steps:,}"
    lines["memory"] = (
        f"{size_text(per_rank)} per rank, {size_text(per_node * per_rank)} per node;"
        f" for SLURM: --mem-per-cpu={math.ceil(per_rank / 2**20)}M"
    )
    kinds = [
        f"{n:,} {kind} of {size_text(size)}" for kind, (n, size) in stored_series(case).items()
    ]
    volumes = case.analysis and "domains" in case.analysis.measures
    lines["disk"] = (
        f"up to {size_text(disk_bytes(case, setup))}: {', '.join(kinds)}, checkpoints and history"
        + ("; and 8 bytes for each domain at each time" if volumes else "")
    )
    ranges, where = {}, " in a sample" if sampled else ""
    for name, places in problem.fields.items():
        lows, highs = zip(*setup.extent.ranges[places.start : places.stop], strict=True)
        ranges[name] = f"within {interval((min(lows), max(highs)))}{where}"
    lines["initial"] = by_field(problem, ranges)
    lines |= verdict(case, setup)
    if seen:
        lines["early look"] = seen
    print(aligned(lines))
    for warning in warnings(case, setup):
        print(f"warning: {warning}")
    if per_node * per_rank > (limit := node_limit()):
        print(f"warning: this machine allows {size_text(limit)}; more --nodes need less each")
    return 0
