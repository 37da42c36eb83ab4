"""`airlane gateway`."""

import secrets
from pathlib import Path
from typing import Annotated

import typer

from airlane_client.cli import options as opt
from airlane_core.display.terminal import JsonFlag, new_app, print_result, say
from airlane_core.encoding.files import MIB, read_text
from airlane_core.model.errors import InvalidInputError

app = new_app("")


def _file(help_text: str) -> object:
    return typer.Option(metavar="FILE", help=help_text)


@app.command()
def gateway(
    context: typer.Context,
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Port 0 picks a free one.")
    ] = "127.0.0.1:0",
    token_file: Annotated[Path | None, _file("The token to require. [default: a new one]")] = None,
    tls_cert: Annotated[Path | None, _file("A PEM certificate; needed beyond loopback.")] = None,
    tls_key: Annotated[Path | None, _file("Its private key.")] = None,
    authority: Annotated[
        str, opt.text_option("HOST:PORT", "The authority, to report other traffic as a member.")
    ] = "",
    as_json: JsonFlag = False,
) -> None:
    """Offer this profile's calls as HTTP and JSON, until interrupted. See GET /openapi.json."""
    import asyncio

    from airlane_core.rpc.tasks import stop_on_signal
    from airlane_core.trust.profile import Profile

    with opt.extra_needed("gateway", "aiohttp"):
        from airlane_client.gateway.server import running_gateway, tls_context

    if bool(tls_cert) != bool(tls_key):
        raise InvalidInputError("give both --tls-cert and --tls-key, or neither")
    profile = Profile.load(opt.profile_path(context))
    tls = tls_context(tls_cert, tls_key) if tls_cert and tls_key else None
    token = read_text(token_file, MIB).strip() if token_file else secrets.token_urlsafe(24)

    async def serve() -> None:
        stop = stop_on_signal()
        async with running_gateway(
            profile, token, listen=listen, tls=tls, authority=authority
        ) as url:
            shown = f"in {token_file}" if token_file else token
            print_result(as_json, {"url": url, "token": token}, f"url: {url}", f"token: {shown}")
            if not as_json:
                say("Whoever has the token acts as this profile. Stop with Ctrl-C.")
            await stop.wait()

    asyncio.run(serve())
