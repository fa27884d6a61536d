"""Runs the plan on stdin with version 1 of the Python SDK, and prints the report."""

import asyncio
import json
from contextlib import AbstractAsyncContextManager
from typing import Any

import httpx
from mcp import ClientSession, stdio_client
from mcp.client.sse import sse_client
from mcp.client.streamable_http import streamable_http_client

from driver import Driver


def transport(driver: Driver) -> AbstractAsyncContextManager[Any]:
    plan = driver.plan
    match plan["transport"]:
        case "stdio":
            return stdio_client(driver.process())
        case "sse":
            return sse_client(plan["url"], headers=plan.get("headers"))
        case "http":
            http = httpx.AsyncClient(headers=plan.get("headers"), timeout=60, trust_env=False)
            return streamable_http_client(plan["url"], http_client=http)


async def main() -> None:
    driver = Driver()
    async with (
        transport(driver) as (read, write, *_),
        ClientSession(read, write, **driver.callbacks()) as client,
    ):
        handshake = await client.initialize()
        print(json.dumps(await driver.run(client, str(handshake.protocolVersion))))


asyncio.run(main())
