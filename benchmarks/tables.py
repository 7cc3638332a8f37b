"""Turn asv's newest results into the tables of docs/: python -m benchmarks.tables

A table stands between `<!-- asv: module.Class -->` and `<!-- end -->`. A row that has no result
on this machine is left as it is.
"""

import ast
import importlib
import itertools
import json
import math
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
_BLOCK = re.compile(r"(<!-- asv: (\S+) -->\n)(.*?)(<!-- end -->)", re.DOTALL)


def newest_results(folder):
    """{(benchmark, parameters): value}, from the latest run of each."""
    found = []
    for path in folder.glob("*/*.json"):
        stored = json.loads(path.read_text())
        for name, values in stored.get("results", {}).items():
            entry = dict(zip(stored["result_columns"], values, strict=False))
            cases = itertools.product(*entry["params"])
            for case, value in zip(cases, entry["result"] or [], strict=False):
                if value is not None and not math.isnan(value):
                    case = tuple(str(ast.literal_eval(part)) for part in case)
                    found.append((entry.get("started_at") or 0, (name, case), value))
    return {key: value for _, key, value in sorted(found)}


def cells(name, benchmark, results):
    """The first heading, and (row, column, value) for every figure of a benchmark class."""
    methods = [method for method in vars(benchmark) if method.startswith("track_")]
    names, params = getattr(benchmark, "param_names", []), getattr(benchmark, "params", [])
    found = []
    for method in methods:
        function = getattr(benchmark, method)
        title = getattr(function, "pretty_name", method.removeprefix("track_").replace("_", " "))
        title += f" ({function.unit})" if hasattr(function, "unit") else ""
        for case in itertools.product(*([params] if len(names) == 1 else params)):
            case = tuple(map(str, case))
            value = results.get((f"{name}.{method}", case))
            if not case:
                found.append((title, "value", value))
            elif len(methods) == 1 and len(case) == 2:
                found.append((*case, value))
            else:
                found.append((", ".join(case), title, value))
    return ", ".join(names[: 1 if len(methods) == 1 else None]) or "figure", found


def render(name, results, before):
    module, title = name.split(".")
    benchmark = getattr(importlib.import_module(f"benchmarks.{module}"), title)
    heading, figures = cells(name, benchmark, results)
    published = getattr(benchmark, "published", {})
    columns = list(dict.fromkeys(column for _, column, _ in figures))
    old = {line.split("|")[1].strip(): line for line in before.splitlines() if "|" in line}
    lines = [
        _line([heading, *published, *columns]),
        "|---" * (1 + len(published) + len(columns)) + "|",
    ]
    for row in dict.fromkeys(row for row, _, _ in figures):
        values = [value for each, _, value in figures if each == row]
        quoted = [others.get(row, "") for others in published.values()]
        if any(value is not None for value in values):
            lines.append(_line([row, *quoted, *map(_number, values)]))
        else:
            lines.append(old.get(row) or _line([row, *quoted, *["not run"] * len(values)]))
    return "\n" + "\n".join(lines) + "\n\n"


def _line(items):
    return f"| {' | '.join(items)} |"


def _number(value):
    if value is None:
        return ""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def main():
    results = newest_results(ROOT / ".asv" / "results")
    for page in (ROOT / "docs").glob("*.md"):
        text = page.read_text()
        new = _BLOCK.sub(lambda m: m[1] + render(m[2], results, m[3]) + m[4], text)
        if new != text:
            page.write_text(new)


if __name__ == "__main__":
    main()
