"""The project's benchmark. All parts take about an hour on two cores; keep the machine idle meanwhile.

python examples/benchmark                  # all parts; prints Markdown tables
python examples/benchmark scale parallel   # some parts
python examples/benchmark --write          # also refreshes docs/benchmarks.md and its plots
python examples/benchmark --quick          # tiny runs, to see that it works
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # numpy reads it once, on import

import argparse
from itertools import chain
from pathlib import Path

import coco
import few
import fronts
import large
import linear
import many
import ordinary
import page
import parallel
import scale
import unseen

MODULES = fronts, ordinary, unseen, many, few, coco, large, linear, scale, parallel
PARTS = {module.__name__: module.measure for module in MODULES}
DOCS = Path(__file__).resolve().parents[2] / "docs"


def main() -> None:
    parser = argparse.ArgumentParser(
        "python examples/benchmark", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--quick", action="store_true", help="tiny runs, whose figures mean nothing")
    parser.add_argument("--write", action="store_true", help="rewrite the page's tables and plots")
    parser.add_argument("--docs", type=Path, default=DOCS, help="the folder that holds benchmarks.md")
    args = parser.parse_args()
    if unknown := [name for name in args.parts if name not in PARTS]:
        parser.error(f"there is no part {unknown[0]!r}; choose from {', '.join(PARTS)}")
    if args.write and args.quick and args.docs == DOCS:
        parser.error("quick figures do not belong in the docs; give --docs a copy of them")

    for report in chain([page.machine()], (PARTS[name](args.quick) for name in args.parts or PARTS)):
        print(*report.sections.values(), sep="\n\n", end="\n\n", flush=True)
        if args.write:
            page.write(report, args.docs)


if __name__ == "__main__":
    main()
