"""`airlane gateway`, and plain HTTP calls to it."""

import json
from contextlib import closing, contextmanager
from functools import partial
from http.client import HTTPConnection, HTTPSConnection
from urllib.parse import urlencode, urlsplit

from support.processes import serving


class Gateway:
    def __init__(self, url, token, tls=None):
        self.url, self.token, self._tls = url, token, tls

    @contextmanager
    def _sent(self, verb, path, data, headers):
        host = urlsplit(self.url).netloc
        kind = partial(HTTPSConnection, context=self._tls) if self._tls else HTTPConnection
        with closing(kind(host, timeout=60)) as connection:
            path = path if path.startswith("/") else f"/v1/{path}"
            connection.request(
                verb, path, data, {"Authorization": f"Bearer {self.token}"} | headers
            )
            yield connection

    def begin(self, path):
        return self._sent("POST", path, b"", {"Content-Length": "2"})

    @contextmanager
    def open(self, path, body=None, *, query=None, key=None, headers=None):
        """A POST if there is a `body`."""
        headers = (headers or {}) | ({} if key is None else {"Idempotency-Key": key})
        path += f"?{urlencode(query)}" if query else ""
        data = body if body is None or isinstance(body, bytes) else json.dumps(body)
        with self._sent("GET" if body is None else "POST", path, data, headers) as connection:
            yield connection.getresponse()

    def ask(self, *arguments, **options):
        with self.open(*arguments, **options) as response:
            return response.status, json.load(response)

    def ok(self, *arguments, **options):
        code, answer = self.ask(*arguments, **options)
        assert code == 200, answer
        return answer

    def refusal(self, *arguments, **options):
        code, answer = self.ask(*arguments, **options)
        return code, answer["error"]["status"], answer["error"]["message"]


@contextmanager
def gateway(profile, *options, tls=None):
    arguments = "--profile", profile, "gateway", "--json", *options
    with serving(*arguments, program="airlane") as (_, ready):
        yield Gateway(ready["url"], ready["token"], tls)


def events_of(response):
    event = {}
    for line in map(bytes.decode, response):
        name, _, value = line.rstrip("\n").partition(": ")
        if name:
            event[name] = json.loads(value) if name == "data" else value
        elif event:
            yield event
            event = {}


def order(start_us, span_s=600, from_site="s1", to_site="s9", **more):
    window = {"start_us": start_us, "end_us": start_us + span_s * 1_000_000}
    trip = {"from_site": from_site, "to_site": to_site, "window": window, "speed_mps": 15}
    return {"trips": [trip | more]}
