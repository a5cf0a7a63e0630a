import re

import jax
import jax.numpy as jnp
import pytest

from jaxpso import check
from jaxpso.cli import main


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
