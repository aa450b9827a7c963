"""`make` must install beside the CUDA build of torch, whichever build this machine has."""

import email
import html
import os
import re
from pathlib import Path
from urllib.error import URLError
from urllib.parse import urljoin
from urllib.request import urlopen

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

LINES = (Path(__file__).parents[1] / "constraints.txt").read_text().splitlines()
PINS = {canonicalize_name(name): version for name, _, version in (line.partition("==") for line in LINES) if version}


def requirements_of_the_cuda_wheel(version):
    """The package index serves a wheel's metadata beside it (PEP 658), so the wheel is not downloaded."""
    page = os.environ.get("PIP_INDEX_URL", "https://pypi.org/simple").rstrip("/") + "/torch/"
    try:
        listing = urlopen(page, timeout=60).read().decode()
    except URLError as error:
        pytest.skip(f"the package index cannot be reached: {error}")
    link = re.search(rf'href="([^"#]*torch-{re.escape(version)}-cp311-[^"#]*manylinux[^"#]*x86_64\.whl)', listing)
    metadata = urlopen(urljoin(page, html.unescape(link[1])) + ".metadata", timeout=60).read()
    return [Requirement(line) for line in email.message_from_bytes(metadata).get_all("Requires-Dist")]


@pytest.mark.slow
def test_the_pins_agree_with_the_requirements_of_torchs_cuda_wheel():
    required = {canonicalize_name(one.name): one.specifier for one in requirements_of_the_cuda_wheel(PINS["torch"])}
    assert "triton" in required.keys() & PINS.keys()
    assert not {name: str(required[name]) for name in required.keys() & PINS.keys() if PINS[name] not in required[name]}
