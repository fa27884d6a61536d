"""Asks a model with the official SDKs, and reports what they made of each reply.

It reads a JSON list of questions from stdin, each with the arguments of `ask`.
"""

import json
import sys
from typing import Any

import anthropic
import openai
from anthropic.types import Message, TextBlock, ToolUseBlock
from openai.types.chat import ChatCompletion
from openai.types.responses import Response
from openai.types.responses import ResponseFunctionToolCall as Call

Report = dict[str, Any]
TOKENS = 16
# Its Responses events have no indexes, so the SDK's stricter `stream` helper fails on them with no proxy too.
IS_LLAMA = "--llama" in sys.argv


def chat(client: openai.OpenAI, text: str, stream: bool) -> Report:
    request: dict[str, Any] = {"model": "main", "messages": [{"role": "user", "content": text}]}
    request["max_completion_tokens"] = TOKENS
    reply: ChatCompletion
    if stream:
        with client.chat.completions.stream(**request) as events:
            for _ in events:
                pass
            reply = events.current_completion_snapshot
    else:
        reply = client.chat.completions.create(**request)
    choice = reply.choices[0]
    calls = [call.function for call in choice.message.tool_calls or [] if call.type == "function"]
    return {
        "text": choice.message.content or "",
        "calls": [[call.name, json.loads(call.arguments)] for call in calls],
        "stop": choice.finish_reason,
    }


def responses(client: openai.OpenAI, text: str, stream: bool) -> Report:
    request: dict[str, Any] = {"model": "main", "input": text, "max_output_tokens": TOKENS}
    reply: Response
    streamed = None
    if stream and IS_LLAMA:
        all_events = list(client.responses.create(stream=True, **request))
        streamed = "".join(event.delta for event in all_events if event.type == "response.output_text.delta")
        reply = next(event.response for event in all_events if event.type == "response.completed")
    elif stream:
        with client.responses.stream(**request) as events:
            streamed = "".join(event.delta for event in events if event.type == "response.output_text.delta")
            reply = events.get_final_response()
    else:
        reply = client.responses.create(**request)
    if streamed not in (None, reply.output_text):
        raise ValueError(f"the pieces {streamed!r} are not the whole, {reply.output_text!r}")
    calls = [[item.name, json.loads(item.arguments)] for item in reply.output if isinstance(item, Call)]
    return {"text": reply.output_text, "calls": calls, "stop": reply.status}


def messages(client: anthropic.Anthropic, text: str, stream: bool) -> Report:
    request: dict[str, Any] = {"model": "main", "messages": [{"role": "user", "content": text}]}
    reply: Message
    if stream:
        with client.messages.stream(max_tokens=TOKENS, **request) as events:
            reply = events.get_final_message()
    else:
        reply = client.messages.create(max_tokens=TOKENS, **request)
    return {
        "text": "".join(block.text for block in reply.content if isinstance(block, TextBlock)),
        "calls": [[block.name, block.input] for block in reply.content if isinstance(block, ToolUseBlock)],
        "stop": reply.stop_reason,
    }


def ask(api: str, stream: bool, url: str, key: str, text: str) -> Report:
    try:
        if api == "messages":
            return messages(anthropic.Anthropic(base_url=url, api_key=key, max_retries=0), text, stream)
        client = openai.OpenAI(base_url=f"{url}/v1", api_key=key, max_retries=0)
        return (chat if api == "chat" else responses)(client, text, stream)
    except (anthropic.APIError, openai.APIError) as error:
        return {"error": type(error).__name__, "message": error.message}


if __name__ == "__main__":
    json.dump([ask(**question) for question in json.load(sys.stdin)], sys.stdout)
