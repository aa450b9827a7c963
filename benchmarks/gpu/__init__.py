"""All that needs a GPU to be measured. `python -m benchmarks.gpu` runs its parts."""
