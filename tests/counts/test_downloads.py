import hashlib
import socket
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

import bayesepi as be
from bayesepi.counts.downloads import Download, fetch

BODY = b"date,cases\n2020-01-01,1\n" * 200


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        if self.path == "/absent":
            self.send_error(404)
            return
        self.send_response(200)
        self.send_header("Content-Length", str(len(BODY)))
        self.end_headers()
        self.wfile.write({"/whole": BODY, "/cut": BODY[:100], "/other": BODY.upper()}[self.path])

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(monkeypatch, tmp_path):
    monkeypatch.setenv("BAYESEPI_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("BAYESEPI_DATA", str(tmp_path / "own"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        running.requests = 0
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield running
        running.shutdown()


def download(server, path):
    url = f"http://127.0.0.1:{server.server_port}/{path}"
    return Download("area/counts.csv", url, hashlib.sha256(BODY).hexdigest(), "", "")


def test_a_file_is_fetched_once_and_again_if_damaged(server):
    path = fetch(download(server, "whole"))
    assert fetch(download(server, "whole")).read_bytes() == BODY
    assert server.requests == 1
    path.write_bytes(b"damaged")
    assert fetch(download(server, "whole")).read_bytes() == BODY


@pytest.mark.parametrize(
    ("path", "cause"), [("absent", "answered 404"), ("cut", "was cut"), ("other", "wrong checksum")]
)
def test_a_failed_download_says_why_and_leaves_nothing(server, tmp_path, path, cause):
    with pytest.raises(be.InputError, match=cause):
        fetch(download(server, path))
    assert not [file for file in tmp_path.rglob("*") if file.is_file()]


def test_with_no_network_the_message_says_what_to_put_where(server, tmp_path):
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{unanswered.getsockname()[1]}/whole"
        with pytest.raises(be.InputError, match="no connection") as caught:
            fetch(replace(download(server, "whole"), url=url))
    for part in (url, str(tmp_path / "cache/data/area/counts.csv"), "BAYESEPI_DATA"):
        assert part in str(caught.value)


def test_the_users_folder_comes_first_and_is_checked(server, tmp_path):
    own = tmp_path / "own/area/counts.csv"
    own.parent.mkdir(parents=True)
    own.write_bytes(BODY)
    assert fetch(download(server, "whole")) == own
    own.write_bytes(b"edited")
    with pytest.raises(be.InputError, match="checksum differs"):
        fetch(download(server, "whole"))
    assert server.requests == 0
