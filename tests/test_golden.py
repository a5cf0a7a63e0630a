"""Seeded runs still take the steps that were recorded. `golden.py` has the calls."""

import json

import golden
import pytest

QUICK = {
    *["riw-pso", "ldiw-pso", "r-pso-clus", "l-pso-clus", "lus", "adaptive"],
    *["auto-small", "auto-ample-flight", "auto-wide", "fit"],
}


def names(calls):
    return [pytest.param(n, marks=[] if n in QUICK else pytest.mark.slow) for n in calls]


@pytest.mark.parametrize("name", names(golden.PROMISED))
def test_a_promised_run_never_changes(name):
    golden.assert_as_recorded(golden.PROMISED[name](), "promised", name)


@pytest.mark.parametrize("name", names(golden.CURRENT))
def test_a_search_changes_only_on_purpose(name):
    """After an improvement, run `python scripts/project/record_golden.py --again NAME`."""
    golden.assert_as_recorded(golden.CURRENT[name](), "current", name)


def test_every_record_has_its_call_and_every_choice_of_auto_a_record():
    promised, current = (json.loads(path.read_text("utf-8")) for path in golden.FILES.values())
    assert set(promised) == set(golden.PROMISED)
    assert set(current) == {*golden.CURRENT, *(f"resumed-{name}" for name in golden.CHECKPOINTS)}
    assert {current[name]["method"][0] for name in current if name.startswith("auto")} == {
        *["auto: model", "auto: model, audited"],
        *["auto: relay", "auto: relay, audited", "auto: relay with flights"],
        *["auto: side by side", "auto: side by side, audited"],
    }
