"""The download, against a server on loopback."""

import hashlib
import http.server
import socket
import threading
from types import SimpleNamespace

import pytest

from compartmental import InputError
from covid_school._data import load_inputs, study_files

CONTENT = b"made-up bytes " * 1000
CHECKSUM = hashlib.sha256(CONTENT).hexdigest()


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path[1:])
        body = self.server.body(self.path[1:])
        fault = self.server.faults.pop(0) if self.server.faults else None
        if fault == "hang up":
            return
        self.send_response(fault if isinstance(fault, int) else 404 if body is None else 200)
        if fault == 429:
            self.send_header("Retry-After", "20")
        self.send_header("Content-Length", str(len(body or b"") + self.server.withheld))
        self.end_headers()
        self.wfile.write({"cut off": CONTENT[:9], "garbled": CONTENT[::-1]}.get(fault, body or b""))

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def pauses(monkeypatch):
    taken = []
    monkeypatch.setattr(study_files, "time", SimpleNamespace(sleep=taken.append))
    return taken


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.body, server.withheld = [], lambda _: CONTENT, 0
        server.faults = []
        server.url = f"http://127.0.0.1:{server.server_port}/"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_a_good_file_is_fetched_once_with_progress_on_stderr(server, tmp_path, capsys):
    paths = [study_files.download("a/b.csv", CHECKSUM, server.url, tmp_path) for _ in range(2)]
    assert (paths[1].read_bytes(), server.asked) == (CONTENT, ["a/b.csv"])
    printed = capsys.readouterr()
    assert "Downloading b.csv" in printed.err
    assert printed.out == ""


def test_a_damaged_copy_is_fetched_again(server, tmp_path):
    (tmp_path / "b.csv").write_bytes(CONTENT[:9])
    assert study_files.download("b.csv", CHECKSUM, server.url, tmp_path).read_bytes() == CONTENT


@pytest.mark.parametrize(
    ("body", "withheld", "cause"),
    [(b"other", 0, "checksum"), (CONTENT[:99], 900, "cut off"), (None, 0, "404")],
    ids=range(3),
)
def test_a_bad_transfer_is_discarded_and_points_to_the_data_option(server, tmp_path, body, withheld, cause):
    server.body, server.withheld = lambda _: body, withheld
    with pytest.raises(InputError, match=f"{cause}.*--data DIR"):
        study_files.download("b.csv", CHECKSUM, server.url, tmp_path)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("faults", "waited"), [([503, "hang up", "cut off"], [1, 3, 9]), (["garbled"], [1]), ([429], [20])], ids=range(3)
)
def test_a_fault_that_may_pass_is_tried_again(server, pauses, tmp_path, capsys, faults, waited):
    server.faults = list(faults)
    assert study_files.download("b.csv", CHECKSUM, server.url, tmp_path).read_bytes() == CONTENT
    assert (pauses, capsys.readouterr().err.count("Trying again")) == (waited, len(waited))
    assert [each.name for each in tmp_path.iterdir()] == ["b.csv"]


@pytest.mark.parametrize(("status", "tries"), [(503, 4), (404, 1)])
def test_the_tries_come_to_an_end(server, tmp_path, status, tries):
    server.faults = [status] * 9
    with pytest.raises(InputError, match=f"answered {status}"):
        study_files.download("b.csv", CHECKSUM, server.url, tmp_path)
    assert len(server.asked) == tries


def test_a_cache_that_cannot_be_written_is_named_at_once(server, pauses, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=r"cannot be stored in .*COVID_SCHOOL_CACHE"):
        study_files.download("b.csv", CHECKSUM, server.url, tmp_path / "file" / "cache")
    assert pauses == []


def test_no_server_points_to_the_data_option(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match=r"could not be reached.*--data DIR"):
            study_files.download("b.csv", CHECKSUM, f"http://127.0.0.1:{deaf.getsockname()[1]}/", tmp_path)


def test_a_country_downloads_only_its_own_files(server, shared, tmp_path, monkeypatch):
    server.body = lambda name: (shared / "study/inputs" / name).read_bytes()
    monkeypatch.setattr(study_files, "STUDY_URL", server.url)
    monkeypatch.setenv("COVID_SCHOOL_CACHE", str(tmp_path))
    monkeypatch.delenv("COVID_SCHOOL_DATA", raising=False)
    inputs = load_inputs("KEN")
    assert len(server.asked) == len(set(server.asked)) == 9
    assert {name.split("/")[-2] for name in server.asked if "conmat" in name} == {"KEN"}
    assert inputs.checksums["owid.parquet"] == hashlib.sha256(server.body("owid.parquet")).hexdigest()
