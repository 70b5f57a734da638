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
    from sifrk_mpi.job.estimate import aligned, describe, disk_bytes, dry_setup, verdict
    from sifrk_mpi.job.memory import bytes_per_rank, field_bytes, node_limit
    from sifrk_mpi.output.sizes import size_text

    case = load_case(args.case, args.set)
    ranks = whole(1)(args.ranks or math.prod(case.options.process_grid or ()), {}, "--ranks")
    per_node = math.ceil(ranks / whole(1)(args.nodes, {}, "--nodes"))
    with case.origin.blame():
        task = case.options.task(case.problem)
        method = choose_method(case.options.method, task, ranks, per_node)
        process_grid = method.process_grid(task, ranks, case.options.process_grid)
        setup, extent, sampled = dry_setup(case, method)
    per_rank, values = bytes_per_rank(case, method, process_grid, per_node), extent.ranges[0]
    bounds, kappa = setup.stabilization.limits[0].bounds, setup.pace.kappas[0]

    lines = describe(case, process_grid)
    lines["memory"] = f"{size_text(per_rank)} per rank, {size_text(per_node * per_rank)} per node"
    lines["disk"] = (
        f"up to {size_text(disk_bytes(case))}: {len(case.snapshot_times)} snapshots of"
        f" {size_text(field_bytes(case))}, checkpoints and history"
    )
    lines["initial"] = f"within [{values[0]:.7g}, {values[1]:.7g}]" + " in a sample" * sampled
    lines |= verdict(bounds, kappa, setup.claim.guaranteed, setup.claim.reason)
    print(aligned(lines))
    for warning in setup.warnings:
        print(f"warning: {warning}")
    if per_node * per_rank > (limit := node_limit()):
        print(f"warning: this machine allows {size_text(limit)}; more --nodes need less each")
    return 0
