"""`airlane console`."""

from typing import Annotated

import typer

from airlane_client.cli import options as opt
from airlane_core.display.terminal import (
    Credit,
    JsonFlag,
    NoBrowser,
    new_app,
    print_json,
    print_line,
    say,
)

app = new_app("")


@app.command()
def console(
    context: typer.Context,
    no_browser: NoBrowser = False,
    port: Annotated[int, typer.Option(min=0, max=65_535, help="0 picks a free port.")] = 0,
    tiles: Annotated[str, opt.text_option("URL", "Tiles, as https://host/{z}/{x}/{y}.png.")] = "",
    credit: Credit = "",
    as_json: JsonFlag = False,
) -> None:
    """Serve a live map of what this profile may see and do, until interrupted."""
    import asyncio

    from airlane_core.rpc.tasks import stop_on_signal
    from airlane_core.trust.profile import Profile

    with opt.extra_needed("console", "aiohttp", "xstatic"):
        from airlane_client.console.server import running_console

    profile = Profile.load(opt.profile_path(context))

    async def serve() -> None:
        stop = stop_on_signal()
        async with running_console(profile, port=port, tiles=tiles, credit=credit) as running:
            if as_json:
                print_json({"url": running.url})
            else:
                print_line(running.url)
                say("Whoever has this address acts as this profile. Stop with Ctrl-C.")
            if not no_browser:
                running.open_browser()
            await stop.wait()

    asyncio.run(serve())
