import os

import filelock

from splitrt._runs.folder import RunFolder


def test_a_reader_tells_a_live_run_without_writing_to_its_folder(tmp_path):
    run = RunFolder(tmp_path)
    assert not run.is_live()
    assert not list(tmp_path.iterdir())
    with filelock.FileLock(run.lock_file):
        os.utime(run.lock_file, (0, 0))
        run.lock_file.chmod(0o444)
        assert run.is_live()
        assert run.lock_file.stat().st_mtime == 0  # Root may write whatever the mode says.
    assert not run.is_live()
