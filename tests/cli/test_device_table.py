import pytest

from jaxpso.cli import device_table


@pytest.mark.parametrize("platform", ["cpu", "gpu", "tpu"])
def test_every_device_gets_its_parts_within_eight_minutes(platform, monkeypatch, capsys):
    started = []

    def apart(part, seconds, note="", **variables):
        started.append((seconds, variables))
        yield ("Platform", platform) if part is device_table.checks else (part.__name__, "a | b")

    monkeypatch.setattr(device_table, "apart", apart)
    monkeypatch.setenv("XLA_FLAGS", "--mine")
    device_table.main()
    assert {line.count("|") for line in capsys.readouterr().out.splitlines()} == {3}
    seconds, variables = zip(*started, strict=True)
    assert sum(seconds) < 8 * 60
    assert ({"JAX_PLATFORMS": "cpu"} in variables) == (platform != "cpu")
    flags = [each["XLA_FLAGS"] for each in variables if "XLA_FLAGS" in each]
    buffers = [f"--mine --xla_gpu_enable_command_buffer={value}" for value in ("", "+WHILE")]
    assert flags == buffers * (platform == "gpu")


@pytest.mark.slow
def test_a_part_gives_its_rows_or_says_why_not():
    ((name, rate),) = device_table.apart(device_table.loop, 200, ", here")
    assert name == "R-PSO-CLUS, 25 runs, here"
    assert float(rate.split()[0]) > 0
    assert "cut off" in next(device_table.apart(device_table.loop, 0.1))[1]
    assert "FAILED" in next(device_table.apart(device_table.loop, 200, JAX_PLATFORMS="none"))[1]
