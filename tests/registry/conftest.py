import pytest

from tests.pipeline.conftest import each_frame_is_validated_once  # noqa: F401
from tests.registry.company import Company


@pytest.fixture
def company(tmp_path):
    return Company(tmp_path)
