import threading

from gridloop_federates.state import store as module
from gridloop_federates.state.store import StateStore
from support.servers import wait_until


def test_a_write_never_waits_for_the_disk_and_the_newest_wins(tmp_path, monkeypatch):
    disk, replace = threading.Event(), module.replace_durably
    monkeypatch.setattr(module, "replace_durably", lambda *a: disk.wait(60) and replace(*a))
    store = StateStore(tmp_path)
    for count in range(100):
        store.write("cars", {"count": count})
    assert not list(tmp_path.iterdir())
    disk.set()
    wait_until(lambda: store.read("cars", dict) == {"count": 99})
    store.write("cars", {"count": 100})
    store.close()
    wait_until(lambda: store.read("cars", dict) == {"count": 100})


def test_with_no_folder_nothing_is_kept():
    store = StateStore(None)
    store.write("cars", [1])
    store.close()
    assert store.read("cars", list) is None and store.take_problems() == []


def test_a_damaged_file_is_named_and_set_aside(tmp_path):
    store = StateStore(tmp_path)
    assert store.read("cars", list[int]) is None and store.take_problems() == []
    for content in (b"[1, 2", b'["one"]', bytes(64), b"\xff"):
        (tmp_path / "cars.json").write_bytes(content)
        assert store.read("cars", list[int]) is None
        (problem,) = store.take_problems()
        assert "cars.json cannot be read" in problem and "cars.damaged" in problem
        assert (tmp_path / "cars.damaged").read_bytes() == content
    store.close()


def test_a_failed_write_is_told_once_and_tried_again(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "_RETRY_S", 0.001)
    tries, replace = [], module.replace_durably
    monkeypatch.setattr(module, "replace_durably", lambda *a: (tries.append(a), replace(*a)))
    store = StateStore(tmp_path / "gone")
    store.write("cars", [1])
    wait_until(lambda: len(tries) > 3)
    (problem,) = store.take_problems()
    assert "cars.json cannot be written" in problem
    store.folder.mkdir()
    wait_until(lambda: store.read("cars", list) == [1])
    store.close()
