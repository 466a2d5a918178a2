"""Define the commands and their flags. docs/commands.md explains each."""

from argparse import ArgumentParser
from pathlib import Path

from wrom.online.names import METHODS
from wrom_hpc.cli import values


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="wrom",
        description="Weighted reduced models for advection-dominated optimal control.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, summary: str) -> ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.add_argument("--json", action="store_true", help="print one JSON object")
        return sub

    new = command("new", "write a shipped example to the current folder, or list them")
    new.add_argument("example", nargs="?")

    check = _with_job(command("check", "validate a job and forecast its needs, without solving"))
    check.add_argument("--ranks", type=values.positive, help="forecast for this many ranks")
    _add_resources(check)

    solve = _with_job(command("solve", "one full-order solve, over all ranks"))
    _add_point(solve)
    solve.add_argument("--estimate", action="store_true", help="also the errors against the PDE")
    _add_fields(solve)
    _add_schedule(solve)

    run = _with_job(command("run", "sample, solve, compress, test and report; again to resume"))
    _add_run(run)
    run.add_argument(
        "--max-time", type=values.duration, metavar="TIME", help="then stop, resumably"
    )

    status = command("status", "the progress of a running or stopped job")
    status.add_argument("folder", type=Path)

    evaluate = _with_fields(_with_model(command("eval", "reduced solves")))
    _add_point(evaluate)
    _add_schedule(evaluate)
    evaluate.add_argument(
        "--points", type=Path, metavar="FILE", help="a table of points; prints CSV"
    )

    uq = _with_fields(_with_model(command("uq", "statistics under the parameters' law")))
    uq.add_argument("--points", type=Path, metavar="FILE", help="a table, in place of the law")
    uq.add_argument("--samples", type=values.count, metavar="M", help="default: 100000")
    uq.add_argument("--seed", type=values.count, default=0)
    uq.add_argument("--sobol-samples", type=values.count, metavar="M", help="0 skips the indices")
    uq.add_argument(
        "--exceed", type=values.assignment, action="append", default=[], metavar="NAME=VALUE",
        help="the probability that a quantity exceeds a value (repeatable)",
    )  # fmt: skip
    uq.add_argument(
        "--cvar", type=float, action="append", default=[], metavar="LEVEL",
        help="the mean of the worst share 1 - LEVEL (repeatable); default: 0.9",
    )  # fmt: skip
    uq.add_argument("--histograms", type=Path, metavar="FILE", help="draw them as PNG, PDF or SVG")

    serve = _with_model(command("serve", "answer UM-Bridge clients over HTTP"))
    serve.add_argument("--host", default="127.0.0.1", help="default: this machine alone")
    serve.add_argument("--port", type=values.count, default=4242, help="default: 4242; 0 picks one")
    serve.add_argument("--name", default="forward", help="the model's; default: forward")
    serve.add_argument(
        "--output", action="append", default=[], metavar="NAME",
        help="an entry of the output vector (repeatable); default: the cost, norms and outputs",
    )  # fmt: skip

    submit = _with_job(command("submit", "write a SLURM script for a run and submit it"))
    _add_run(submit)
    submit.add_argument("--nodes", type=values.positive)
    submit.add_argument("--tasks", "--ntasks", type=values.positive, help="ranks in all")
    submit.add_argument("--max-requeues", type=values.count, default=20, metavar="N")
    submit.add_argument(
        "--warning", type=values.positive, metavar="SECONDS", help="stop this long before the limit"
    )
    _add_slurm(submit)

    scale = _with_job(command("scale", "a strong and weak scaling study"))
    scale.add_argument("-o", "--output", type=Path, metavar="DIR", help="default: JOB-scaling")
    scale.add_argument("--ranks", type=values.positives, required=True, metavar="1,2,4")
    scale.add_argument("--ranks-per-solve", type=values.positives, default=[1], metavar="1,2")
    scale.add_argument(
        "--mode", choices=("strong", "weak", "both", "weak-mesh"), default="both",
        help="weak grows a run's samples with the ranks, and weak-mesh one solve's mesh; "
        "default: both, which is strong and weak",
    )  # fmt: skip
    scale.add_argument(
        "--cells-per-rank", type=values.positive, metavar="N",
        help="for weak-mesh; default: the job's mesh on the fewest ranks",
    )  # fmt: skip
    _add_point(scale, "for weak-mesh, a parameter's value; default: its median")
    where = scale.add_mutually_exclusive_group()
    where.add_argument("--slurm", action="store_true", help="submit each point as a job")
    where.add_argument("--collect", action="store_true", help="only analyse the finished points")
    _add_slurm(scale)

    point = _with_job(commands.add_parser("scale-point"))  # unlisted, as only `scale` launches it
    point.set_defaults(json=False)
    point.add_argument("-o", "--output", type=Path, required=True, metavar="FILE")
    size = point.add_mutually_exclusive_group(required=True)
    size.add_argument("--cells", type=values.positive)
    size.add_argument("--growth", type=float)
    _add_point(point)

    doctor = command("doctor", "the stack in use, and whether its parts work together")
    doctor.add_argument(
        "--max-time", type=values.duration, default=60, metavar="TIME", help="for each probe; 60 s"
    )
    return parser


def _with_job(parser: ArgumentParser) -> ArgumentParser:
    parser.add_argument("job", type=Path)
    parser.add_argument(
        "--set", action="append", default=[], dest="overrides", metavar="TABLE.KEY=VALUE",
        help="override a key of the job (repeatable)",
    )  # fmt: skip
    return parser


def _with_model(parser: ArgumentParser) -> ArgumentParser:
    parser.add_argument("model", type=Path, help="a model file, or a run folder with one model")
    parser.add_argument("--modes", type=values.positive, metavar="N", help="default: all")
    parser.add_argument("--spaces", choices=("aggregated", "compact"))
    parser.add_argument("--method", choices=METHODS)
    return parser


def _with_fields(parser: ArgumentParser) -> ArgumentParser:
    parser.add_argument("--bases", type=Path, metavar="DIR", help="for --fields, if moved")
    _add_fields(parser)
    return parser


def _add_point(parser: ArgumentParser, text: str = "a parameter's value (one for each)") -> None:
    parser.add_argument(
        "--at", type=values.assignment, action="append", default=[], metavar="NAME=VALUE",
        help=text,
    )  # fmt: skip


def _add_fields(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--fields", type=Path, metavar="PATH", help="for ParaView: a .bp, .xdmf or .vtu"
    )


def _add_schedule(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--schedule", type=Path, metavar="FILE", help="the actuators' amplitudes to apply, as CSV"
    )


def _add_resources(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--ranks-per-solve", type=values.positive, metavar="K", help="default: the fewest that fit"
    )
    parser.add_argument("--memory", type=values.memory, metavar="SIZE", help="allowed to each rank")


def _add_run(parser: ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", help="default: JOB-run")
    _add_resources(parser)
    parser.add_argument("--no-report", action="store_true", help="skip report.html")
    parser.add_argument("--strict", action="store_true", help="end with status 1 if a solve fails")


def _add_slurm(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--time", default="01:00:00", help="SLURM's time limit (default: %(default)s)")
    add("--partition")
    add("--account")
    add("--setup", action="append", default=[], metavar="LINE", help="a shell line to run first")
    add("--sbatch", action="append", default=[], metavar="KEY=VALUE", help="another sbatch option")
    add("--launcher", metavar="COMMAND", help="default: what suits the MPI in use")
    add("--dry-run", action="store_true", help="only print what would be run")
