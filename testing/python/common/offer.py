"""What the test servers offer in the same way on both versions of the SDK."""

import json
import os
import socket
from typing import Any, Literal

import uvicorn
from pydantic import BaseModel
from starlette.applications import Starlette

QUESTION = "What is your name?"


class Respondent(BaseModel):
    name: str


def add_common_offer(server: Any) -> None:
    """Takes `FastMCP` of version 1 or `MCPServer` of version 2, whose decorators are alike."""
    server.tool(structured_output=False)(echo)
    server.resource("note://greeting", mime_type="text/plain")(greeting)
    server.resource("note://items/{id}", mime_type="text/plain")(item)
    server.prompt()(greet)


def echo(text: str) -> str:
    """Returns the text."""
    return text


def greeting() -> str:
    return "hello"


def item(id: str) -> str:
    return f"item {id}"


def greet(name: str) -> str:
    return f"Greet {name}"


def identity(era: Literal["session", "stateless"], capabilities: BaseModel | None) -> str:
    told = capabilities.model_dump(mode="json", by_alias=True, exclude_unset=True) if capabilities else {}
    return json.dumps({"pid": os.getpid(), "era": era, "capabilities": told})


def listen(app: Starlette, path: str) -> None:
    """Serves on a free loopback port, and prints the endpoint once connections are accepted."""
    listener = socket.create_server(("127.0.0.1", 0))
    print(f"http://127.0.0.1:{listener.getsockname()[1]}{path}", flush=True)
    # Open event streams would otherwise hold the process after SIGTERM.
    config = uvicorn.Config(app, log_level="warning", timeout_graceful_shutdown=1)
    uvicorn.Server(config).run([listener])
