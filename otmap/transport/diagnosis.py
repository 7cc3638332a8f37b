"""The diagnosis that a map carries. `otmap.evaluation` measures it."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self

from otmap.io.tables.table import listed

_BATCHES_NAMED = 4


@dataclass(frozen=True)
class Diagnosis:
    """Energy distances to the target, measures of optimality, and the verdict on them.

    Attributes:
        points: The number of points that were compared.
        energy_distance: The distance from the mapped points to the target.
        noise_floor: The distance that two samples of one distribution stay under 19 times in 20.
        identity: The distance with no map.
        gaussian: The distance with the Gaussian map.
        spread_ratio: The mapped points' spread over the target's.
        monge_gap: The relative cost that a better pairing would save; 0 for an optimal map.
        twist: The share of the mean Jacobian that rotates or reflects; 0 for an optimal map.
        flags: The faults found, such as "mixing", "unshared", "mismatch", "spread", "marginal",
            "condition" and "not-optimal".
        verdict: The conclusion and advice, in words.
        by_condition: Each condition's figures, of which those above are means.
        ks_distance: The largest Kolmogorov-Smirnov distance of a column.
        crossed: The share of the source that a balanced map takes into other populations.
        shared_mass: The share that has a counterpart: all that an unbalanced map is judged on.
        agreement_before: The share of labelled points whose nearest targets mostly have that label.
        agreement_after: The same share after mapping.
        metrics: The figures of the metrics that were asked for by name.
    """

    points: int
    energy_distance: float
    noise_floor: float
    identity: float
    gaussian: float
    spread_ratio: float
    monge_gap: float
    twist: float
    flags: list[str] = field(default_factory=list)
    verdict: str = ""
    by_condition: list[dict[str, Any]] = field(default_factory=list)
    ks_distance: float | None = None
    crossed: float | None = None
    shared_mass: float | None = None
    agreement_before: float | None = None
    agreement_after: float | None = None
    metrics: dict[str, float] = field(default_factory=dict)

    @property
    def passed(self) -> bool:
        """Whether no fault was found."""
        return not self.flags

    def to_json(self) -> dict[str, Any]:
        """The fields and `passed`, as plain JSON values."""
        return asdict(self) | {"passed": self.passed}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        """Rebuild a diagnosis from `stored`, the result of `to_json`."""
        return cls(**{f.name: stored[f.name] for f in fields(cls) if f.name in stored})

    def __str__(self) -> str:
        lines = [
            f"Energy distance to the target, on {self.points:,} points:",
            f"  this map      {self.energy_distance:10.3g}",
            f"  noise floor   {self.noise_floor:10.3g}",
            f"  Gaussian map  {self.gaussian:10.3g}",
            f"  no map        {self.identity:10.3g}",
            *(
                f"  {part['condition']}: {part['energy_distance']:.3g}, from "
                f"{part['identity']:.3g} (floor {part['noise_floor']:.3g})"
                for part in self.by_condition[:12]
            ),
            f"Spread {self.spread_ratio:.0%} of the target's. "
            f"Monge gap {self.monge_gap:.2%}, twist {self.twist:.2%} (0 when optimal).",
        ]
        if self.ks_distance is not None:
            lines.append(f"Largest KS distance of a column: {self.ks_distance:.2f}.")
        if self.crossed:
            lines.append(f"Mass that crossed between populations: about {self.crossed:.1%}.")
        if self.agreement_before is not None:
            lines.append(
                f"Points among their own label: {self.agreement_before:.1%} before, "
                f"{self.agreement_after:.1%} after."
            )
        lines += [f"{name}: {value:.3g}." for name, value in self.metrics.items()]
        return "\n".join([*lines, f"Verdict: {self.verdict}"])


def experiment_verdict(diagnoses: Mapping[str, Diagnosis | None]) -> str:
    """One line for all the batches that moved. It gives the fault that most of them have."""
    checked = {name: found for name, found in diagnoses.items() if found is not None}
    faulty = {name: found for name, found in checked.items() if found.flags}
    if not checked:
        return "Unchecked: the batches have too few cells."
    line = "Good. The batches mix, and each keeps its own structure."
    if faulty:
        flags = [found.flags[0] for found in faulty.values()]
        typical = list(faulty)[flags.index(max(flags, key=flags.count))]
        line = "Use with care. "
        if len(faulty) > 1:
            names = listed(list(faulty), _BATCHES_NAMED)
            line += f"{len(faulty)} of {len(diagnoses)} corrected batches fail a check: {names}. "
        line += f"For the batch '{typical}': {faulty[typical].verdict.partition('. ')[2]}"
    if unchecked := [name for name in diagnoses if name not in checked]:
        line += f" Too few cells to check: {listed(unchecked, _BATCHES_NAMED)}."
    return line
