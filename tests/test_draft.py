"""A draft behaves as a file does, and leaves the pixels alone."""

import io

from hypothesis import given, settings
from hypothesis import strategies as st

from tvstokes_mpi.io.disk.draft import Draft
from tvstokes_mpi.io.disk.files import OpenFile


@settings(deadline=None)
@given(st.lists(st.tuples(st.integers(0, 10_000), st.binary(min_size=1, max_size=9), st.integers(1, 900))))
def test_saving_a_draft_changes_only_what_was_written(tmp_path_factory, writes):
    draft, zeros, ones = Draft(), io.BytesIO(), io.BytesIO(b"\1" * 20_000)
    for offset, data, times in writes:
        for file in (draft, zeros, ones):
            file.seek(offset)
            file.write(data * times)
    draft.seek(0)
    assert draft.read() == zeros.getvalue()
    (path := tmp_path_factory.getbasetemp() / "drafted").write_bytes(b"\1" * 20_000)
    with OpenFile.for_writing(path) as file:
        draft.save(file)
    assert path.read_bytes() == ones.getvalue()[: draft.size]
