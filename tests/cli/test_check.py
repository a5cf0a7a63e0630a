import re
import warnings

import jax
import jax.numpy as jnp
import pytest

from jaxpso.cli import check, main
from jaxpso.core.checks import warn
from jaxpso.runtime.hardware import POLICIES
from jaxpso.solve.checkpoint import Checkpoint


@pytest.mark.slow
def test_a_sound_device_passes_and_says_what_it_is(capsys, monkeypatch):
    monkeypatch.setattr(check, "_SECONDS", 0.05)
    assert main(["check"]) == 0
    text = capsys.readouterr().out
    assert f"jax {jax.__version__}" in text
    assert text.count("\nok ") == len(check.CHECKS)
    assert len(re.findall(r"[\d,]+ runs: +[\d.]+ million", text)) == 3


def test_a_device_that_computes_wrongly_fails(capsys, monkeypatch):
    name = "r-pso-clus takes the CPU's steps"
    monkeypatch.setattr(check, "CHECKS", {name: check.CHECKS[name], "a crash": lambda **_: 1 / 0})
    monkeypatch.setattr(check, "_traced_valley", lambda x: check._valley(jnp, x + 0.5))
    assert main(["check"]) == 1
    text = capsys.readouterr().out
    assert f"FAILED {name}: off by" in text
    assert "FAILED a crash: ZeroDivisionError" in text


def verdict(word):
    (name,) = (name for name in check.CHECKS if word in name)
    return check.verdict(name, check.CHECKS[name], {"devices": None, "progress": False})


def test_a_right_answer_fails_with_a_warning_of_ours_but_not_with_another():
    def disturbed():
        warnings.warn("Another library has something to say.", stacklevel=1)
        return 0, 1

    assert check.verdict("it", disturbed, {})[0]

    def repaired():
        warn("The program was repaired.")
        return 0, 1

    with warnings.catch_warnings(action="ignore"):
        passed, line = check.verdict("it", repaired, {})
    assert (passed, line) == (False, "FAILED it: The program was repaired.")


@pytest.mark.slow
def test_an_arctan_with_the_digits_of_float32_fails(monkeypatch):
    arctan = jnp.arctan
    monkeypatch.setattr(jnp, "arctan", lambda x: arctan(x.astype("f4")).astype(x.dtype))
    assert "off by" in verdict("elementary")[1].partition("FAILED")[2]


def test_without_float64_the_elementary_functions_are_skipped(monkeypatch):
    monkeypatch.setitem(POLICIES, "cpu", POLICIES["tpu"])
    passed, line = verdict("elementary")
    assert passed
    assert re.fullmatch("skip .* no float64", line)


def test_a_checkpoint_that_is_ignored_fails(monkeypatch):
    monkeypatch.setattr(Checkpoint, "load", lambda *_: None)
    assert "took the iterations [1, 2, 3, 4]" in verdict("checkpoint")[1]


def test_the_device_is_full_where_a_step_stops_being_free():
    def rate(width):
        return width / max(1, width / 4096)

    assert check.full_width(rate) == 4096
    assert check.full_width(lambda width: 1.0) == 64
