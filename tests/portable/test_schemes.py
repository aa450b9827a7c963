import json
from pathlib import Path

import pytest

from tests import layouts
from zssvd_pl.portable.layout_zssvd import Scheme, schemes_as_json, schemes_from_json

RELEASED = sorted(Path(__file__).parents[1].glob("formats/**/config.json"))


def test_the_schemes_of_every_release_are_written_as_they_were_read():
    saved = [config["zssvd"]["layers"] for file in RELEASED if "zssvd" in (config := json.loads(file.read_text()))]
    assert saved and all(schemes_as_json(schemes_from_json(layers)) == layers for layers in saved)


@pytest.mark.parametrize("scheme", layouts.SCHEMES, ids=layouts.name_of)
def test_a_scheme_survives_json(scheme):
    assert Scheme.from_json(json.loads(json.dumps(scheme.as_json()))) == scheme


def test_a_scheme_that_lacks_a_setting_is_refused():
    with pytest.raises(ValueError, match="damaged"):
        Scheme.from_json({"layout": "packed", "rank": None, "bits": 4})
