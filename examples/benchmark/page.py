"""Markdown tables, and their places in docs/benchmarks.md. Used by `python examples/benchmark`."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path

from matplotlib.figure import Figure


@dataclass
class Report:
    sections: dict[str, str]  # Markdown, by the name of its markers
    figures: dict[str, Figure] = field(default_factory=dict)  # by file name


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """The first column names the row; the others hold figures."""
    rule = ["---"] + ["---:"] * (len(header) - 1)
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *rows])


def machine() -> Report:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = ", ".join(f"{name} {version(name)}" for name in ("pymoo", "numpy", "scipy"))
    text = (
        f"Measured on {model[1] if model else platform.machine()} ({os.cpu_count()} cores), "
        f"{platform.system()}, Python {platform.python_version()}, {packages}."
    )
    return Report({"machine": text})


def write(report: Report, docs: Path) -> None:
    """Put each section between <!-- name --> and <!-- /name -->, and each figure in img/."""
    path = docs / "benchmarks.md"
    text = path.read_text(encoding="utf-8")
    for name, section in report.sections.items():
        before, opening, rest = text.partition(f"<!-- {name} -->")
        _, closing, after = rest.partition(f"<!-- /{name} -->")
        if not closing:
            raise ValueError(f"{path} lacks the markers <!-- {name} --> and <!-- /{name} -->.")
        text = f"{before}{opening}\n\n{section}\n\n{closing}{after}"
    path.write_text(text, encoding="utf-8")
    (docs / "img").mkdir(exist_ok=True)
    for name, figure in report.figures.items():
        figure.savefig(docs / "img" / name, dpi=70)
