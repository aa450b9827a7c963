"""Which cases of a grid `make test` runs, which CI runs too, and which only `make release-check`."""

import pytest


def tiered(cases, *, quick=(), ci=()):
    """For `parametrize`. Each mechanism needs a case among those that are `quick` or for `ci`. A tuple is spread."""
    cases = list(cases)
    assert all(case in cases for case in (*quick, *ci))
    return [
        pytest.param(
            *(case if isinstance(case, tuple) else [case]),
            marks=() if case in quick else pytest.mark.slow if case in ci else pytest.mark.release,
        )
        for case in cases
    ]
