"""Every figure of speed and memory: `python -m benchmarks [NAME...]`. Each runs in a process of its own."""

import subprocess
import sys

from benchmarks.arguments import chosen

NAMES = (
    "default_fit",
    "row_solver",
    "scaling",
    "lds_speed",
    "lds_connectome",
    "lds_cohort",
    "hidden_speed",
    "extremes_speed",
    "classical_speed",
    "edge_tests",
    "events",
    "same_step",
    "group_tests",
    "forecasts",
    "alarms",
    "updates",
    "totals",
    "reading_tables",
    "reading_scans",
    "sizing",
    "speed_up",
    "jobs",
    "overheads",
)


def main() -> None:
    failed = []
    for name in chosen(NAMES, "benchmark"):
        print(f"\n== {name}", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode:
            failed.append(name)
    if failed:
        raise SystemExit(f"Failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
