"""This module implements `wrom check`, which validates a job and forecasts its needs."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

from wrom_hpc.cli.failure import connect
from wrom_hpc.cli.outcome import Outcome
from wrom_hpc.console import size_text, table


def execute(arguments: Namespace) -> Outcome:
    world = connect()
    from wrom.accuracy.goal import goal_of
    from wrom.algebra.expression import COORDINATES
    from wrom.base.memory import memory_per_rank
    from wrom.job.file import load_job
    from wrom.kkt.choice import main_blocks, rank_bytes
    from wrom.kkt.footprint import SolveSize, count_terms
    from wrom.problem.flow import peclet_numbers
    from wrom.reading.parameters import remarks_on_law
    from wrom.solving.advice import warnings_for
    from wrom.solving.assembled import AssembledJob
    from wrom_hpc.run.forecast import forecast
    from wrom_hpc.run.groups import group_count, smallest_group
    from wrom_hpc.run.plan import make_plan

    job = load_job(arguments.job, arguments.overrides)
    assembled = AssembledJob(job, world)
    problem = assembled.problem
    plan = make_plan(job, problem) if len(problem.space) else None
    goal = goal_of(job, problem)
    assembled.check_reducible()
    system = assembled.discretization.system
    peclet = peclet_numbers(problem, problem.space.box_sample(256))
    matrices = ("state_operator", "adjoint_operator", "control", "observation")
    terms = {name: len(getattr(system, name)) for name in (*matrices, "state_load", "adjoint_load")}
    mesh, nodes = problem.mesh, system.index_map.size
    axis, periodic = job.tables.mesh.axis, [COORDINATES[k] for k in mesh.periodic]
    revolved = f"the section of a body of revolution about the {axis} axis"
    data: dict[str, Any] = {
        "scheme": assembled.scheme.name,
        "degree": assembled.scheme.degree,
        "mesh_nodes": nodes,
        "vertices": len(mesh.points),
        "cells": len(mesh.cells),
        "axis": axis,
        "periodic": periodic,
        "steps": problem.time.steps,
        "unknowns": assembled.discretization.unknowns,
        "parameters": list(problem.space.names),
        "ranges": problem.space.ranges,
        "peclet": [float(peclet.min()), float(peclet.max())],
        "affine_terms": terms,
        "approximations": [vars(each) for each in problem.approximations],
        "pointwise": system.nonaffine.keys,
        "variance_kept": dict(problem.variance_kept),
        "warnings": warnings_for(problem, assembled.scheme),
    }
    steps = "steady" if problem.time.is_steady else f"{problem.time.steps} steps"
    variances = problem.variance_kept.items()
    rows = [
        ("mesh", f"{data['vertices']:,} vertices, {data['cells']:,} cells, {mesh.dimension}D"),
        *[("domain", revolved)] * bool(axis),
        *[("periodic", f"along {' and '.join(periodic)}")] * bool(periodic),
        ("scheme", assembled.scheme.summary),
        *[("control", "one for all parameters")] * job.tables.control.shared,
        ("unknowns", f"{data['unknowns']:,} (three fields, {nodes:,} nodes, {steps})"),
        ("parameters", ", ".join(problem.space.names) or "none: only `wrom solve` applies"),
        *(("law", remark) for remark in remarks_on_law(job.tables, problem.space)),
        ("cell Péclet number", f"{peclet.min():.3g} to {peclet.max():.3g}"),
        ("affine terms", ", ".join(f"{n} {k.replace('_', ' ')}" for k, n in terms.items())),
        *[("non-affine terms", ", ".join(system.nonaffine.keys))] * bool(system.nonaffine),
        *(("approximated", str(each)) for each in problem.approximations),
        *(("random field", f"{k} keeps {v:.1%} of its variance") for k, v in variances),
    ]
    ranks = arguments.ranks or max(world.size, arguments.ranks_per_solve or 1)
    allowed = arguments.memory or memory_per_rank(world)
    per_solve = arguments.ranks_per_solve or smallest_group(job, mesh, ranks, allowed)
    size = replace(SolveSize.of(system), ranks=per_solve)
    blocks_used = main_blocks(size, job.tables.solver, allowed)
    one = rank_bytes(mesh, size, job.tables.solver, allowed, count_terms(system))
    data |= {"ranks_per_solve": per_solve, "blocks": blocks_used, "solve_memory_bytes": round(one)}
    rows.append(("a solve", f"{blocks_used}, on {per_solve} rank(s) of about {size_text(one)}"))
    if plan is not None:
        group_count(ranks, per_solve)
        needs = forecast(problem, system, plan, job.tables.solver, ranks, per_solve, allowed)
        counts = {stage: len(points) for stage, points in plan.solves().items()}
        solves = sum(counts.values())
        data["warnings"] += plan.remarks
        data |= {"nodes": {each.rule: len(each.weights) for each in plan.training}, **counts}
        data |= {"solves": solves, "ranks": ranks, "test_points": len(plan.tests["job"])}
        data |= {"memory_bytes": round(needs.memory), "disk_bytes": round(needs.disk)}
        rows += [
            ("training nodes", ", ".join(f"{n} {rule}" for rule, n in data["nodes"].items())),
            ("solves", f"{solves} ({counts['snapshots']} training, {counts['test_solves']} test)"),
            ("memory", f"about {size_text(needs.memory)} a rank, on {ranks} rank(s)"),
            ("disk", f"about {size_text(needs.disk)}"),
        ]
    if goal:
        data["tolerance"] = goal.tolerance
        growing = "refinement will raise the sizes above, as it needs"
        rows.append(("tolerance", f"{goal}: {growing}"))
    rows += [("warning", remark) for remark in data["warnings"]]
    return Outcome(data, f"{job.path} is valid\n{table([], rows)}")
