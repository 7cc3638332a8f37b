"""`otmap correct`."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import typer

from otmap.cli.option_groups import option_groups
from otmap.cli.output import JsonFlag, note, print_json, print_table, say
from otmap.cli.table_options import ReadFlags
from otmap.cli.training_options import INTERRUPTED, METRIC_HELP
from otmap.errors import require
from otmap.io.tables.options import Selection


def _flag(panel: str, text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel)


_FITTING, _COLUMNS, _RUNNING = "The method", "Columns and rows", "Running"


@dataclass(frozen=True)
class FitFlags:
    unbalanced: Annotated[
        bool, _flag(_FITTING, "Let populations differ in size.", "--unbalanced/--balanced")
    ] = True
    resolution: Annotated[float, _flag(_FITTING, "Above 1, finer populations are told apart.")] = (
        1.0
    )
    transform: Annotated[
        str | None,
        _flag(_FITTING, "none, log1p, `arcsinh[cofactor=5,CD3=8]` or logicle. Default: the usual."),
    ] = None
    scale: Annotated[str | None, _flag(_FITTING, "'standard' makes all columns count alike.")] = (
        None
    )
    bounds: Annotated[str, _flag(_FITTING, "auto, none, or such as CD3=0:.")] = "auto"
    objective: Annotated[
        str | None, _flag(_FITTING, "Refine each batch with this one.", metavar="SPEC")
    ] = None
    steps: Annotated[int | None, _flag(_FITTING, "Refine each batch for so many steps.")] = None
    seed: Annotated[int, _flag(_FITTING, "A seed repeats exactly.")] = 0
    corrector: Annotated[str, _flag(_FITTING, "See `otmap list corrector`.", metavar="SPEC")] = (
        "auto"
    )
    balancer: Annotated[
        str | None, _flag(_FITTING, "Finds the shared mass. Default: mixture.", metavar="SPEC")
    ] = None
    metrics: Annotated[
        list[str] | None, _flag(_FITTING, METRIC_HELP, "--metric", "--metrics", metavar="SPEC")
    ] = None
    components: Annotated[
        str,
        _flag(_FITTING, "Correct in so many principal components; or auto, or none.", metavar="N"),
    ] = "auto"


@dataclass(frozen=True)
class ColumnFlags:
    columns: Annotated[
        list[str] | None, _flag(_COLUMNS, "Correct only these: a,b or 'CD*'.", metavar="LIST")
    ] = None
    ignore: Annotated[list[str] | None, _flag(_COLUMNS, "Leave these alone.", metavar="LIST")] = (
        None
    )
    labels: Annotated[
        str | None, _flag(_COLUMNS, "The column of known populations.", metavar="COLUMN")
    ] = None
    drop_missing: Annotated[
        bool, _flag(_COLUMNS, "Keep rows with missing values, uncorrected.", "--drop-missing")
    ] = False


@dataclass(frozen=True)
class RunFlags:
    workers: Annotated[int | None, _flag(_RUNNING, "Processes. Default: all cores.")] = None
    scheduler: Annotated[
        str | None, _flag(_RUNNING, "Fit on this Dask scheduler.", metavar="ADDRESS")
    ] = None
    resume: Annotated[bool, _flag(_RUNNING, "Keep what a killed run finished.", "--resume")] = False
    progress: Annotated[
        bool | None, _flag(_RUNNING, "Default: a bar on a terminal.", "--progress/--no-progress")
    ] = None


@option_groups
def correct(
    output: Annotated[
        Path, typer.Option("--output", "-o", "--out", help="A folder; for one table, a file.")
    ],
    fitting: FitFlags,
    chosen: ColumnFlags,
    running: RunFlags,
    reading: ReadFlags,
    files: Annotated[
        list[Path] | None, typer.Argument(help="One table with --batch, or one file a batch.")
    ] = None,
    batch: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="The column that names each row's batch, or several."),
    ] = None,
    covariates: Annotated[
        list[str] | None,
        typer.Option(
            "--covariates",
            "--covariate",
            metavar="LIST",
            help="Columns of the files or the sheet whose effects are kept, such as condition,age.",
        ),
    ] = None,
    samples: Annotated[
        Path | None, typer.Option(help="A sheet with the columns file, batch and maybe control.")
    ] = None,
    control: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Learn only on the rows that it marks.")
    ] = None,
    reference: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The batch that stays. Default: all batches move."),
    ] = None,
    known: Annotated[
        Path | None,
        typer.Option("--map", help="Add to this earlier map, without moving its batches."),
    ] = None,
    save_map: Annotated[Path | None, typer.Option(help="Keep one file of all the maps.")] = None,
    report: Annotated[Path | None, typer.Option(help="Write an HTML page about it.")] = None,
    key_added: Annotated[
        str | None, typer.Option(help="The new layer or embedding of an .h5ad file.")
    ] = None,
    overwrite_input: Annotated[
        bool, typer.Option("--overwrite-input", help="Let the outputs replace the inputs.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Correct every batch of an experiment."""
    require(bool(files) != (samples is not None), "Give either files, or a sheet with --samples.")
    require(samples is None or not batch, "A sheet names the batches. Leave out --batch.")
    require(
        known is None
        or (
            fitting == FitFlags()
            and not (reference or covariates or chosen.columns or chosen.ignore)
        ),
        "--map brings its own reference, columns and settings. Leave those options out.",
    )
    from otmap.correction.command import correct_files
    from otmap.correction.files import InputFiles
    from otmap.correction.objects import earlier_map
    from otmap.correction.outputs import Outputs
    from otmap.correction.sheet import batch_name, from_files, from_sheet, stem_of
    from otmap.interfaces.corrector import CorrectionSettings

    if samples is None:
        entries = from_files(files or [], bool(batch))
    else:
        entries = from_sheet(samples, reading.encoding, note)
    earlier = earlier_map(known)
    require(
        len(entries) > 1 or bool(batch) or earlier is not None,
        "One file needs --batch COLUMN. Or give several files, one for each batch.",
    )
    if reference is not None:
        by_file = {
            name: e.batch for e in entries for name in (str(e.path), e.path.name, stem_of(e.path))
        }
        named = batch_name(reference) in {entry.batch for entry in entries}
        reference = batch_name(reference if named else by_file.get(reference) or reference)
    options = reading.options(None if earlier is None else earlier.reading)
    inputs = InputFiles(
        entries,
        replace(options, key_added=key_added or options.key_added),
        Selection(
            **(asdict(chosen) | {"ignore": chosen.ignore or (), "columns": chosen.columns or None})
        ),
        batch or (),
        control,
        covariates or (),
    )
    outputs = Outputs(output, save_map, report, overwrite_input, sheet=samples, known=known)
    try:
        result = correct_files(
            inputs,
            outputs,
            reference,
            CorrectionSettings(**asdict(fitting) | {"metrics": fitting.metrics or []}),
            earlier,
            note,
            **asdict(running),
        )
    except KeyboardInterrupt:
        note("Interrupted. Repeat the command with --resume to go on.")
        raise typer.Exit(INTERRUPTED) from None
    if as_json:
        print_json(result)
        return
    print_batches(result["batches"], result.get("verdict", ""))
    for file in result["files"]:
        if file["unshared"] > 0.005 * file["mapped"]:
            say(f"{file['input']}: {file['unshared']:,} cells have no counterpart.")
        if file["unmapped"]:
            say(f"{file['input']}: {file['unmapped']:,} rows with missing values are uncorrected.")
    if result["reused"]:
        say(f"Fits kept from the earlier run: {result['reused']}.")
    key = f" (under the key {result['key_added']})" if result["key_added"] else ""
    say(f"Wrote {', '.join([f'{output}{key}', *map(str, filter(None, (save_map, report)))])}.")


def print_batches(rows: Sequence[dict[str, Any]], verdict: str) -> None:
    from otmap.correction.learning import on_small_batches, short_verdict

    def shared(row: dict[str, Any]) -> str:
        mass = (row.get("diagnosis") or {}).get("shared_mass")
        return "-" if mass is None else f"{mass:.0%}"

    print_table(
        ("batch", "cells", "map", "shared", "verdict"),
        [
            (
                row["batch"],
                f"{row['cells']:,}",
                row["objective"] or "-",
                shared(row),
                short_verdict(row),
            )
            for row in rows
        ],
    )
    if small := [row["batch"] for row in rows if row["small"]]:
        say(on_small_batches(small))
    say(f"Verdict: {verdict}")
