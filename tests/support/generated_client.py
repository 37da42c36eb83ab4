"""Generate a client from a gateway's document, and book and cancel a flight with it.

`.ci/installs` runs this where airlane is not installed, with the gateway's ready line.
"""

import json
import subprocess
import sys
import time
from pathlib import Path

ready = json.loads(sys.argv[1])
Path("generator.yml").write_text("post_hooks: []")
generate = [sys.executable, "-m", "openapi_python_client", "generate", "--meta", "none"]
options = ["--url", f"{ready['url']}/openapi.json", "--config", "generator.yml"]
subprocess.run([*generate, *options, "--output-path", "made", "--fail-on-warning"], check=True)
sys.path.insert(0, ".")

from made import AuthenticatedClient, models  # noqa: E402
from made.api.flight_service import cancel, get_flight, reserve  # noqa: E402

assert "book" in reserve.sync.__doc__.lower(), "the protos' comments are missing"
start_us = round((time.time() + 3_600) * 1e6)
window = models.Window(start_us=start_us, end_us=start_us + 600_000_000)
trip = models.Trip(from_site="s2", to_site="s15", window=window, speed_mps=15)
with AuthenticatedClient(ready["url"], ready["token"]) as client:
    request = models.ReserveRequest(trips=[trip])
    (flight,) = reserve.sync(client=client, body=request, idempotency_key="one").flights
    assert reserve.sync(client=client, body=request, idempotency_key="one").flights == [flight]
    assert flight.reservation.statement.legs.entry_us[0] == start_us
    cancel.sync(client=client, body=models.CancelRequest(id=flight.id, version=flight.version))
    assert get_flight.sync(client=client, id=flight.id).flight.state == "FLIGHT_STATE_CANCELLED"
    assert get_flight.sync(client=client, id="none").error.status == "NOT_FOUND"
