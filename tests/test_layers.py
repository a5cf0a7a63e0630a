import re
from pathlib import Path

import jaxpso

LAYERS = [
    *["core", "problems", "methods", "loop", "benchmarks"],
    *["runtime", "solve", "experiments", "analysis", "paper"],
]


def test_imports_point_toward_the_core():
    package = Path(jaxpso.__file__).parent
    for height, layer in enumerate(LAYERS):
        files = [*package.glob(f"{layer}.py"), *package.glob(f"{layer}/**/*.py")]
        source = "".join(file.read_text("utf-8") for file in files)
        imported = set(re.findall(r"^\s*(?:from|import) jaxpso\.?(\w*)", source, re.M))
        assert imported
        assert imported <= set(LAYERS[: height + 1]), layer
