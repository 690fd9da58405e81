from tests.io.files.damage import damaged, is_sound_otherwise, misread, outcome


def test_a_slip_that_can_be_seen_is_never_read_in_silence(tmp_path):
    found = misread(range(1200), tmp_path)
    assert [(s.text, rows) for s, rows in found if not is_sound_otherwise(s, rows)] == []


def test_the_files_are_not_all_refused(tmp_path):
    outcomes = [outcome(damaged(seed), tmp_path / "rows.csv") for seed in range(100)]
    assert 20 < outcomes.count(None) < 80
