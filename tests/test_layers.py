import re

from helpers import ROOT

LAYERS = ["core", "benchmarks", "runtime", "solve", "experiments", "analysis", "paper"]


def test_imports_point_toward_the_core():
    for height, layer in enumerate(LAYERS):
        source = "".join(p.read_text("utf-8") for p in (ROOT / "jaxpso" / layer).glob("*.py"))
        imported = set(re.findall(r"^\s*(?:from|import) jaxpso\.?(\w*)", source, re.M))
        assert imported
        assert imported <= set(LAYERS[: height + 1]), layer
