"""A webhook on 127.0.0.1 that keeps what it hears."""

import json
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread
from urllib.parse import parse_qsl

import pytest

TOKEN = "hook-t0ken-8f3a1c"


class Listener(BaseHTTPRequestHandler):
    def do_POST(self):
        path, _, options = self.path.partition("?")
        assert path == f"/{TOKEN}" or path.startswith(f"/workflows/{TOKEN}/")
        self.server.options, self.server.headers = dict(parse_qsl(options)), self.headers
        self.server.heard.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        self.send_response(self.server.status)
        self.end_headers()

    def log_message(self, *arguments):
        pass


class Webhook(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Listener)
        self.heard, self.status = [], 200
        self.url = f"json://127.0.0.1:{self.server_port}/{TOKEN}"

    @property
    def titles(self):
        return [message["title"].removeprefix("credcore: ") for message in self.heard]


@pytest.fixture
def webhook():
    with Webhook() as hook:
        Thread(target=hook.serve_forever, args=[0.02], daemon=True).start()
        yield hook
        hook.shutdown()
