import pytest

from contribution_bounding.checks import suite

VERDICTS = {}


@pytest.fixture(autouse=True)
def each_frame_is_validated_once(monkeypatch):
    """Great Expectations sees only anonymous counts, so these small datasets give it the same frames over and over."""
    validate = suite._validate

    def validate_once(frame, rules):
        key = repr([frame.dtypes.to_dict(), frame.to_dict("list"), rules])
        if key not in VERDICTS:
            VERDICTS[key] = validate(frame, rules)
        return list(VERDICTS[key])

    monkeypatch.setattr(suite, "_validate", validate_once)
