"""Schemathesis makes requests from the OpenAPI document, and holds every answer to it."""

import os

import pytest

from support.city import town_federation
from support.commands import run
from support.gateway import gateway

EXAMPLES = os.environ.get("AIRLANE_FUZZ_ROUNDS", "10")
CHECKS = [
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_schema_conformance",
    "ignored_auth",
]
# The first never ends. Later requests would all be refused after the others.
LEFT_OUT = "WatchFlights|RevokeCertificate|DisownKey"


@pytest.mark.parametrize("role", ["client", pytest.param("admin", marks=pytest.mark.slow)])
def test_every_answer_is_as_the_document_says(tmp_path, role):
    with town_federation(tmp_path / "box", operators=1) as fed:
        flight = fed.clients[0].reserve(fed.trip("s1", "s2"))
        known = f'[parameters]\n"query.id" = "{flight.id}"\n"body.id" = "{flight.id}"'
        (tmp_path / "schemathesis.toml").write_text(known)
        with gateway(fed.box.admin_profile if role == "admin" else fed.box.profiles[0]) as http:
            printed = run(
                *("schemathesis", "run", f"{http.url}/openapi.json", "--seed", 1),
                *("--header", f"Authorization: Bearer {http.token}", "--checks", ",".join(CHECKS)),
                *("--phases", "fuzzing", "--max-examples", EXAMPLES, "--no-shrink"),
                *("--exclude-path-regex", LEFT_OUT, "--suppress-health-check", "all"),
                cwd=tmp_path,
                env=os.environ | {"no_proxy": "127.0.0.1"},
            ).stdout
            operations = len(http.ok("/openapi.json")["paths"])
    tested = int(printed.partition("Tested: ")[2].split()[0])
    assert tested >= operations - 2 > 15
