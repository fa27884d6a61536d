"""The test server on version 1 of the Python SDK, which knows only the session era."""

import argparse
from typing import Any

from mcp.server.fastmcp import Context, FastMCP

from offer import QUESTION, Respondent, add_common_offer, identity, listen

server = FastMCP("python-v1", log_level="WARNING")
add_common_offer(server)


@server.tool(structured_output=False)
def whoami(context: Context[Any, Any, Any]) -> str:
    """Tells which process answers, in which era, and what it knows of the client."""
    client = context.session.client_params
    return identity("session", client.capabilities if client else None)


@server.tool(structured_output=False)
async def survey(context: Context[Any, Any, Any]) -> str:
    """Reports progress, asks for a name and greets it."""
    for step in (1, 2):
        await context.report_progress(step, 2)
    answer = await context.elicit(QUESTION, Respondent)
    if answer.action != "accept":
        raise ValueError("No name was given")
    return f"Hello, {answer.data.name}"


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("transport", choices=["stdio", "http", "sse"])
match parser.parse_args().transport:
    case "stdio":
        server.run()
    case "http":
        listen(server.streamable_http_app(), "/mcp")
    case "sse":
        listen(server.sse_app(), "/sse")
