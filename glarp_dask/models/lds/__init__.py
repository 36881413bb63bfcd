"""The sparse linear dynamical system, MR. SID."""
