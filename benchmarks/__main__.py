"""python -m benchmarks [NAME...]. It exits 1 if a target is missed."""

import compileall
import importlib
import sys

from benchmarks.finding import Finding
from benchmarks.release import PACKAGES

NAMES = (
    *("size", "encoding", "memory", "station", "page", "million", "store", "simulator", "scale"),
    *("false_positives", "paper_point", "junk", "keep", "publishing", "lora", "workbench"),
)


def main(names: list[str]) -> int:
    if unknown := set(names) - set(NAMES):
        print(f"no benchmark {min(unknown)!r}; choose from {', '.join(NAMES)}", file=sys.stderr)
        return 2
    # In a new clone, the first process would otherwise be measured while it compiles the modules.
    for package in PACKAGES:
        compileall.compile_dir(package, quiet=1)
    missed = 0
    for name in names or NAMES:
        module = importlib.import_module(f"benchmarks.{name}")
        print(f"\n{name}: {(module.__doc__ or '').splitlines()[0]}", flush=True)
        finding: Finding
        for finding in module.run():
            print(f"  {finding}", flush=True)
            missed += finding.missed
    print(f"\ntargets missed: {missed}")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
