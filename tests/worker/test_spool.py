from tempfile import TemporaryDirectory

from hypothesis import given, settings
from hypothesis import strategies as st

from orchestrator.actors.executor.adoption import read_history
from orchestrator.worker.spool import Spool, encode


@settings(max_examples=20)
@given(st.lists(st.text(max_size=8), min_size=1, max_size=3), st.sampled_from([b"", b"\0" * 9]))
def test_a_spool_cut_at_any_byte_gives_just_its_whole_records(errors, padding):
    lines = []
    for attempt_row_id, error in enumerate(errors, start=1):
        own = {"ticket": attempt_row_id, "started_at": 1.0}
        lines.append(encode({"started": own | {"grace": 5, "worker": "w"}}))
        lines.append(encode({"ended": own | {"ended_at": 2.0, "error": error}}))
    data = b"".join(lines)
    with TemporaryDirectory() as folder:
        for cut in range(len(data) + 1):
            with open(path := f"{folder}/{cut}", "wb") as file:
                file.write(data[:cut] + padding)  # A power cut may leave zeros.
            whole = data[: cut + (not padding)].count(b"\n")
            history = read_history(Spool(path))
            assert [one.error for one in history.ended] == errors[: whole // 2]
            assert bool(history.unfinished) == bool(whole % 2)


def test_a_heartbeat_that_comes_in_two_pieces_is_read_once(tmp_path):
    data = encode({"n": 1}) + encode({"n": 2})
    for cut in range(len(data) + 1):
        spool, found = Spool(f"{tmp_path}/{cut}"), []
        for piece in (data[:cut], data[cut:]):
            with open(f"{spool.path}.beats", "ab") as file:
                file.write(piece)
            found += spool.new_beats()
        assert found == [{"n": 1}, {"n": 2}]
