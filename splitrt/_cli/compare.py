"""`splitrt compare`: a job beside the paper's method."""

from typing import Annotated

import typer

from splitrt._cli.options import JobFile, Out, Settings, parse_cuts


def compare(
    job: JobFile,
    out: Out = None,
    settings: Settings = None,
    cuts: Annotated[
        str | None, typer.Option(metavar="A,B", help="The baseline's cuts. Default: the best single pair.")
    ] = None,
) -> None:
    """Run a job on this machine as it is, by the paper's method and with int8, and set the round times side by side."""
    from splitrt._cli.comparison import Comparison
    from splitrt._cli.tables import comparison_table, plain_console
    from splitrt._job.load import load_job
    from splitrt._runs.places import choose_folder
    from splitrt._units import format_ms

    loaded = load_job(job, settings or ())
    pair = None if cuts is None else parse_cuts(cuts)
    folder = choose_folder(loaded.file, out, resume=False)
    console = plain_console()
    console.print(f"Training {loaded.train.rounds} round(s) by each method in turn, into {folder}.")
    results = []
    for result in Comparison(job, settings or (), folder).run_all(pair):
        results.append(result)
        round_time = format_ms(result.mean("measured_ms")) if result.rounds else "no plan"
        console.print(f"  {result.method}: {round_time}")
    console.print(comparison_table(results, baseline=results[1]))
    if loaded.emulated:
        console.print("The devices' speeds and links were emulated.")
    if any(each.overloaded for result in results for each in result.rounds):
        console.print("The machine was too busy to keep up in some rounds, which took too long.")
