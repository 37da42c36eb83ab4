"""Plain TLS connections, as a monitoring tool would make them."""

import http.client
import socket
import ssl
import tempfile
from contextlib import contextmanager
from pathlib import Path

from cryptography import x509

from airlane_core.trust.profile import split_address


@contextmanager
def tls_connection(profile):
    context = ssl.create_default_context(cadata=profile.trust.ca_certificate_pem)
    context.set_alpn_protocols(["h2", "http/1.1"])
    if profile.certificate_pem:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "both.pem")).write_text(profile.certificate_pem + profile.key_pem)
            context.load_cert_chain(path)
    with (
        socket.create_connection(split_address(profile.address), timeout=60) as plain,
        context.wrap_socket(plain, server_hostname=profile.server_name) as connection,
    ):
        yield connection


def served_serial(profile):
    with tls_connection(profile) as connection:
        return f"{x509.load_der_x509_certificate(connection.getpeercert(True)).serial_number:x}"


def scrape(profile):
    with tls_connection(profile) as connection:
        connection.sendall(b"GET /metrics HTTP/1.1\r\nHost: airlane\r\n\r\n")
        with http.client.HTTPResponse(connection) as response:
            response.begin()
            return response.status, response.read().decode()
