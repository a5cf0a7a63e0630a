"""Finding the user's `module:name` or `path/file.py:name`."""

import importlib
import importlib.util
import operator
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from jaxpso.core.checks import one_of

# The folders from which the user's code has been imported.
_folders: set[Path] = set()


def imported(name: str) -> Any:
    """The object with this name. A module may be in the working folder."""
    module, _, attribute = name.rpartition(":")
    try:
        if module.endswith(".py"):
            loaded = _from_file(Path(module).expanduser().resolve())
        else:
            _enter(Path.cwd().resolve())
            loaded = importlib.import_module(module)
    except ImportError as error:
        raise ValueError(f"Cannot import {module} for {name}: {error}") from error
    public = [known for known in vars(loaded) if not known.startswith("__")]
    one_of(f"name in {loaded.__file__}:", attribute.partition(".")[0], public)
    return operator.attrgetter(attribute)(loaded)


def _from_file(path: Path) -> ModuleType:
    """This very file, whatever other modules have its name."""
    if not path.is_file():
        raise ImportError(f"there is no file {path}")
    _enter(path.parent)
    taken = path.stem in sys.modules and _file_of(sys.modules[path.stem]) != path
    name = str(path) if taken else path.stem
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None
        assert spec.loader is not None
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _enter(folder: Path) -> None:
    """Let imports find this folder's modules, and not their namesakes from an earlier folder."""
    for name, module in list(sys.modules.items()) if _folders - {folder} else []:
        top, file = name.partition(".")[0], _file_of(module)
        is_here = (folder / f"{top}.py").exists() or (folder / top).is_dir()
        if is_here and file and any(_is_from(other, top, file) for other in _folders - {folder}):
            del sys.modules[name]
    _folders.add(folder)
    sys.path[:] = [str(folder), *(entry for entry in sys.path if entry != str(folder))]
    importlib.invalidate_caches()


def _is_from(folder: Path, top: str, file: Path) -> bool:
    return file == folder / f"{top}.py" or file.is_relative_to(folder / top)


def _file_of(module: ModuleType) -> Path | None:
    file = getattr(module, "__dict__", {}).get("__file__")
    return Path(file).resolve() if isinstance(file, str) else None
