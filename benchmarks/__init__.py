"""Run one with `python -m benchmarks.NAME`; it rewrites `docs/benchmarks/NAME.md`."""
