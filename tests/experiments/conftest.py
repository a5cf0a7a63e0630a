import pytest

from jaxpso.experiments import execute


@pytest.fixture
def programs(monkeypatch):
    """A list that gets each program that a sweep asks for."""
    seen, fit = [], execute.fit_program

    def watched(*args, **options):
        seen.append((fitted := fit(*args, **options))[0])
        return fitted

    monkeypatch.setattr(execute, "fit_program", watched)
    return seen


@pytest.fixture
def computed(monkeypatch):
    """A list that gets the number of each row that is started or resumed."""
    seen, block = [], execute.Block

    def watched(group, items, listener):
        seen.extend(group.row_numbers(items).ravel())
        return block(group, items, listener)

    monkeypatch.setattr(execute, "Block", watched)
    return seen
