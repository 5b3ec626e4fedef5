import errno
import os

import pytest

from halfwidth._plots import canvas


@pytest.mark.parametrize(("name", "start"), [("a.SVG", b"<?xml"), ("a.pdf", b"%PDF")])
def test_a_failed_write_keeps_the_earlier_plot_and_names_it(name, start, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / name
    canvas.save(canvas.new_axes(), str(path))
    earlier = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=name):
        canvas.save(canvas.new_axes(height=2), str(path))
    assert earlier.startswith(start) and path.read_bytes() == earlier
    assert list(tmp_path.iterdir()) == [path]
