"""python -m benchmarks [NAME...]. It exits 1 if a figure is below its floor."""

import compileall
import importlib
import sys

from benchmarks.finding import Finding
from benchmarks.release import PACKAGES

NAMES = (
    *("size", "encoding", "memory", "station", "page", "million", "store", "throughput"),
    *("simulator", "scale", "false_positives", "paper_point", "junk", "keep", "publishing"),
    *("lora", "alarm", "gateway", "workbench", "fleets", "reading"),
)


def main(names: list[str]) -> int:
    if unknown := set(names) - set(NAMES):
        print(f"no benchmark {min(unknown)!r}; choose from {', '.join(NAMES)}", file=sys.stderr)
        return 2
    # In a new clone, the first process would otherwise be measured while it compiles the modules.
    for package in (*PACKAGES, "relay"):
        compileall.compile_dir(package, quiet=1)
    findings = []
    for name in names or NAMES:
        module = importlib.import_module(f"benchmarks.{name}")
        print(f"\n{name}: {(module.__doc__ or '').splitlines()[0]}", flush=True)
        finding: Finding
        for finding in module.run():
            print(f"  {finding}", flush=True)
            findings.append(finding)
    below = sum(finding.is_below_floor for finding in findings)
    unmet = sum(finding.shortfall > 0 for finding in findings)
    print(f"\nbelow their floors: {below}; goals not yet met: {unmet}")
    return 1 if below else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
