"""The LDS cut by runs: tasks read whole runs, and hand back sums whose size does not depend on the frames."""
