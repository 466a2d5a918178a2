"""This module implements `wrom solve`, which does one full-order solve over all ranks."""

from argparse import Namespace
from functools import partial

from wrom_hpc.cli import values
from wrom_hpc.cli.failure import connect
from wrom_hpc.cli.outcome import Outcome
from wrom_hpc.console import Console
from wrom_hpc.launch import DONE, FAILED


def execute(arguments: Namespace) -> Outcome:
    world = connect()
    from wrom.accuracy.answer import answer_at
    from wrom.base.memory import peak_memory
    from wrom.base.parallel import on_root
    from wrom.errors import InputError, located
    from wrom.job.file import load_job
    from wrom.online.accuracy import ADVICE
    from wrom.solving.assembled import AssembledJob
    from wrom_hpc.cli.answers import answers_text, check_schedule_path, write_schedule
    from wrom_hpc.paraview import check_fields_path, write_for_paraview, write_from_ranks

    if arguments.fields:
        on_root(world, lambda: check_fields_path(arguments.fields))
    assembled = AssembledJob(load_job(arguments.job, arguments.overrides), world)
    problem = assembled.problem
    if arguments.schedule:
        on_root(world, lambda: check_schedule_path(arguments.schedule, problem.control.names))
        if not problem.control.amplitude_count:
            raise InputError(
                "--schedule: this needs control.actuators; --fields writes any control"
            )
    with located("--at"):
        point = problem.space.points(values.point(arguments.at))
    # Remarks go to standard error, as programs read the result's lines and keys as numbers.
    console = Console(speaks=world.rank == 0)
    console.say(f"solving with {assembled.scheme.summary}")
    assembled.warn(point)
    measured = answer_at(assembled, point, estimate=arguments.estimate)
    solution, index_map = measured.answer, measured.answer.discretization.index_map
    time = solution.discretization.problem.time
    if solution.discretization.problem is not problem:
        steps_text = "" if time.is_steady else f" and {time.steps} steps"
        console.say(f"solved with {index_map.size:,} nodes{steps_text}")
    if assembled.scheme.reference and not arguments.estimate:
        console.say(f"this scheme can be far from the PDE: --estimate says how far; {ADVICE}")
    if arguments.schedule and (schedule := solution.schedule):
        on_root(world, lambda: write_schedule(arguments.schedule, schedule))
    if arguments.fields:
        limited = bool(solution.discretization.control.proximal_map)
        mesh = (solution.moved, solution.discretization.unfolded.nodes)
        write = partial(write_for_paraview, arguments.fields, *mesh, linear=limited)
        write_from_ranks(world, time.instants, solution.fields, write)
    peak = max(world.allgather(peak_memory()))
    data = solution.values | {"peak_memory_bytes": peak}
    text = answers_text(solution.values, solution.schedule)
    return Outcome(data, text, FAILED if measured.shortfall else DONE)
