"""Runs a plan through either version of the SDK's client. testing/README.md describes plans and reports."""

import json
import os
import sys
from collections.abc import Awaitable, Callable
from typing import Any, Literal, NotRequired, TypedDict

from mcp import StdioServerParameters, types
from pydantic import BaseModel

Json = dict[str, Any]


class Plan(TypedDict):
    transport: Literal["http", "sse", "stdio"]
    url: NotRequired[str]
    command: NotRequired[list[str]]
    headers: NotRequired[dict[str, str]]
    elicit: NotRequired[Json]
    sample: NotRequired[str]
    roots: NotRequired[list[str]]
    steps: list[Json]


class Driver:
    """Answers the server's questions as the plan says, and records what each step saw."""

    def __init__(self) -> None:
        self.plan: Plan = json.load(sys.stdin)
        self.progress: list[Json] = []
        self.questions: list[str] = []

    def process(self) -> StdioServerParameters:
        command, *args = self.plan["command"]
        return StdioServerParameters(command=command, args=args, env=dict(os.environ))

    def callbacks(self) -> Json:
        """Keyword arguments for the client, which declares a capability for each callback."""
        callbacks: Json = {}
        if "elicit" in self.plan:
            accepted = {"action": "accept", "content": self.plan["elicit"]}
            callbacks["elicitation_callback"] = self.answer(
                "elicitation/create", types.ElicitResult, accepted
            )
        if "sample" in self.plan:
            content = {"type": "text", "text": self.plan["sample"]}
            sampled = {"role": "assistant", "model": "test", "content": content}
            callbacks["sampling_callback"] = self.answer(
                "sampling/createMessage", types.CreateMessageResult, sampled
            )
        if "roots" in self.plan:
            roots = {"roots": [{"uri": uri} for uri in self.plan["roots"]]}
            callbacks["list_roots_callback"] = self.answer("roots/list", types.ListRootsResult, roots)
        return callbacks

    def answer(
        self, method: str, model: type[BaseModel], result: Json
    ) -> Callable[..., Awaitable[BaseModel]]:
        async def callback(*_args: object, **_kwargs: object) -> BaseModel:
            self.questions.append(method)
            return model.model_validate(result)

        return callback

    async def run(self, client: Any, revision: str) -> Json:
        """Takes `ClientSession` of version 1 or `Client` of version 2, whose methods are alike."""
        return {
            "revision": revision,
            "steps": [await self.report(client, step) for step in self.plan["steps"]],
        }

    async def report(self, client: Any, step: Json) -> Json:
        self.progress, self.questions = [], []
        try:
            result = await self.request(client, step)
        except Exception as failure:
            code = getattr(getattr(failure, "error", None), "code", None)
            return {"error": {"code": code, "message": str(failure)}}
        wire = result.model_dump(mode="json", by_alias=True, exclude_unset=True)
        return {"result": wire, "progress": self.progress, "questions": self.questions}

    async def request(self, client: Any, step: Json) -> Any:
        match step["op"]:
            case "list_tools" | "list_resources" | "list_resource_templates" | "list_prompts":
                return await getattr(client, step["op"])()
            case "call_tool":
                on_progress = self.on_progress if step.get("progress") else None
                return await client.call_tool(
                    step["name"], step.get("arguments"), progress_callback=on_progress
                )
            case "read_resource":
                return await client.read_resource(step["uri"])
            case "get_prompt":
                return await client.get_prompt(step["name"], step.get("arguments"))
            case unknown:
                raise ValueError(f"unknown op `{unknown}`")

    async def on_progress(self, progress: float, total: float | None, message: str | None) -> None:
        fields = {"progress": progress, "total": total, "message": message}
        self.progress.append({key: whole(value) for key, value in fields.items() if value is not None})


def whole(value: object) -> object:
    """The SDK turns 1 into 1.0, which would make this report differ from a Node client's."""
    return int(value) if isinstance(value, float) and value.is_integer() else value
