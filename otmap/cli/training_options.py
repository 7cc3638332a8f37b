"""The flags of every command that trains, and the lines that they all print."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Annotated, Any

import typer

from otmap.cli.output import print_table, say

INTERRUPTED = 130
METRIC_HELP = "A further metric for the diagnosis: see `otmap list metric`. Repeat it to add more."
_POPULATIONS_SHOWN = 20


MetricFlags = Annotated[
    list[str] | None, typer.Option("--metric", "--metrics", help=METRIC_HELP, metavar="SPEC")
]
BalancerFlag = Annotated[
    str | None,
    typer.Option(
        help="What finds the shared mass; implies --unbalanced. Default: mixture.", metavar="SPEC"
    ),
]
ComponentsFlag = Annotated[
    str,
    typer.Option(help="Learn in so many principal components; or auto, or none.", metavar="N"),
]
CostFlag = Annotated[
    str | None,
    typer.Option(help="What a move costs: see `otmap list cost`.", metavar="SPEC"),
]


def _flag(name: str, text: str, metavar: str | None = None) -> Any:
    return typer.Option(name, help=text, metavar=metavar, rich_help_panel="Training")


@dataclass(frozen=True)
class TrainFlags:
    solver: Annotated[
        str | None, _flag("--solver", "The coupling solver. Default: auction.", "SPEC")
    ] = None
    arch: Annotated[
        str | None, _flag("--arch", "The network. Default: the objective's choice.", "SPEC")
    ] = None
    preset: Annotated[
        str, _flag("--preset", "'paper' uses the DPOT paper's settings.", "default|paper")
    ] = "default"
    time: Annotated[float | None, _flag("--time", "A time budget.", "SECONDS")] = None
    steps: Annotated[int | None, _flag("--steps", "Gradient steps.", "N")] = None
    batch_size: Annotated[int | None, _flag("--batch-size", "Points in a batch.", "N")] = None
    learning_rate: Annotated[
        float | None, _flag("--learning-rate", "The optimiser's peak rate.")
    ] = None
    precondition: Annotated[
        bool | None, _flag("--precondition/--no-precondition", "Start at the Gaussian map.")
    ] = None
    track_gap: Annotated[
        bool, _flag("--track-gap", "Record the optimality gap in the history.")
    ] = False
    seed: Annotated[int, _flag("--seed", "Without --time, a seed repeats exactly.", "N")] = 0
    device: Annotated[str, _flag("--device", "Where to train.", "auto|cpu|cuda|mps")] = "auto"
    threads: Annotated[int | None, _flag("--threads", "Cores to use. Default: all.", "N")] = None
    progress: Annotated[
        bool | None, _flag("--progress/--no-progress", "Default: a bar on a terminal.")
    ] = None

    def arguments(self) -> dict[str, Any]:
        return asdict(self)


def print_method(info: Mapping[str, Any]) -> None:
    """What was trained, and, if there was a choice, what was tried and why it won."""
    if selection := info.get("selection"):
        rows = [
            (
                trial["objective"],
                "failed"
                if trial["failure"]
                else f"{trial['score']:+.3%} +/- {trial['score_error']:.3%}",
                f"{trial['seconds']:.1f} s",
            )
            for trial in selection["tried"]
        ]
        if rows:
            plain = info.get("cost", "sqeuclidean") == "sqeuclidean"
            score = "held-out error beside the Gaussian map" if plain else "held-out score"
            print_table(("tried", score, "time"), rows)
        say(f"Chose {info['objective']}: {selection['reason']}.")
    if info.get("cost", "sqeuclidean") != "sqeuclidean":
        say(f"Cost: {info['cost']}.")
    solver = f", solver {info['solver']}" if info["solver"] else ""
    network = f": {info['arch']}{solver}, {info['steps']:,} steps" if info["steps"] else ""
    say(f"Trained {info['objective']}{network}.")


def print_timing(seconds: float, timing: Mapping[str, float]) -> None:
    parts = ", ".join(f"{name} {value:.1f} s" for name, value in timing.items() if value >= 0.05)
    say(f"Time: {seconds:.1f} s to train" + (f" ({parts})." if parts else "."))


def print_bounds(transport: Any) -> None:
    """As `--bounds` would spell them, with the columns of one interval together."""
    from otmap.io.tables.table import listed

    intervals: dict[str, list[str]] = {}
    for name, ends in transport.bounds.items():
        interval = ":".join("" if end is None else f"{end:g}" for end in ends)
        intervals.setdefault(interval, []).append(name if transport.columns else str(name + 1))
    if intervals:
        parts = "; ".join(f"{listed(names, 30)} = {ends}" for ends, names in intervals.items())
        say(f"Bounds: {parts} (--bounds overrides them).")


def print_populations(info: Mapping[str, Any]) -> None:
    found = info.get("populations", [])
    rows = [
        (
            " ".join(filter(None, (each["condition"], each["label"] or f"({number})"))),
            f"{each['source']:.1%}",
            f"{each['target']:.1%}",
            "" if each["counterpart"] else "no counterpart",
        )
        for number, each in enumerate(found[:_POPULATIONS_SHOWN], 1)
    ]
    if rows:
        print_table(("population", "source", "target", ""), rows)
    if len(found) > len(rows):
        say(f"and {len(found) - len(rows)} more, which --json lists.")
