"""The demo and the measurements in docs/results.md. Run each as `python -m benchmarks.NAME` from the checkout."""
