import pytest

from jaxperm._problem import padding


@pytest.fixture(autouse=True, scope="module")
def unpadded():
    """Padding would send each small matrix down the branch for unmatched lines, which `jit` does not take."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(padding, "_MAX_MATRICES", 0)
        yield
