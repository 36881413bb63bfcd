"""Every figure of speed and memory: `python -m benchmarks [NAME...]`. Each runs in a process of its own."""

import subprocess
import sys

NAMES = (
    "row_solver",
    "scaling",
    "lds_speed",
    "lds_connectome",
    "hidden_speed",
    "extremes_speed",
    "classical_speed",
    "edge_tests",
    "reading_tables",
    "reading_scans",
    "sizing",
    "jobs",
)


def main() -> None:
    if unknown := set(sys.argv[1:]) - set(NAMES):
        raise SystemExit(f"There is no benchmark {min(unknown)!r}. Choose from: {', '.join(NAMES)}.")
    failed = []
    for name in sys.argv[1:] or NAMES:
        print(f"\n== {name}", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode:
            failed.append(name)
    if failed:
        raise SystemExit(f"Failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
