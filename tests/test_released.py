"""Every call that a release accepted is still accepted, and means the same."""

import json
from pathlib import Path

import pytest

from tests.saved.signatures import described, public

RELEASES = sorted((Path(__file__).parent / "saved").glob("signatures-*.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
FROM_SETTINGS = {("summary", "ci_kind"): "'eti'"}
"""Defaults that are now None and follow ArviZ's rcParams, with the value they stood for."""


def test_no_release_is_missing():
    assert {path.stem.removeprefix("signatures-") for path in RELEASES} >= {
        "50bb468",
        "fe4b9ea",
        "d079da6",
    }


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_released_signatures_still_hold(release):
    for name, before in json.loads(release.read_text()).items():
        now = described(public()[name])
        named = {each[0]: each for each in now}
        places = [each for each in now if each[1] in POSITIONAL]
        for i, (argument, kind, default) in enumerate(before):
            if kind.startswith("VAR_"):
                assert kind in [each[1] for each in now], (name, argument)
                continue
            assert named[argument][1] != "POSITIONAL_ONLY" or kind == "POSITIONAL_ONLY"
            kept = (None, named[argument][2], FROM_SETTINGS.get((name, argument)))
            assert default in kept, (name, argument)
            if kind in POSITIONAL:  # another name may stand there, if the old one is a keyword
                assert default in (None, places[i][2]), (name, argument)
                assert places[i][0] not in {each[0] for each in before} - {argument}
        required = {each[0] for each in now if each[2] is None and "VAR_" not in each[1]}
        assert required <= {each[0] for each in before if each[2] is None}, name
