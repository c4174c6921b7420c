import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from contribution_bounding.engine.hashing import hash_texts
from contribution_bounding.ownership import numbering

INTEGERS = st.lists(st.none() | st.integers(-3, 30) | st.integers(-(2**63), 2**63 - 1)).map(
    lambda values: pa.array(values, pa.int64())
)
TEXTS = st.lists(st.none() | st.text("12é", max_size=3) | st.text("a1", min_size=7, max_size=20)).map(
    lambda values: pa.array(["sliced off", *values], pa.string())[1:]
)


@pytest.mark.parametrize("colliding", [False, True])
@given(batches=st.lists(INTEGERS | TEXTS, max_size=5))
def test_equal_ids_and_only_those_share_a_number(monkeypatch, colliding, batches):
    if colliding:
        monkeypatch.setattr(numbering, "hash_texts", lambda *given: hash_texts(*given) % (2 << 2 * given[2]))
    numbers = numbering.Numbering()
    found = np.concatenate([[], *map(numbers.add, batches)]).astype(int)
    distinct = numbers.distinct().cast(pa.string()).to_pylist()
    assert len(set(distinct)) == len(distinct)
    assert [[*distinct, None][number] for number in found] == [
        text for batch in batches for text in batch.cast(pa.string()).to_pylist()
    ]
