// The test server on version 1 of the TypeScript SDK, which knows only the session era.

import { McpServer, ResourceTemplate } from "@modelcontextprotocol/sdk/server/mcp.js";
import { SSEServerTransport } from "@modelcontextprotocol/sdk/server/sse.js";
import { StdioServerTransport } from "@modelcontextprotocol/sdk/server/stdio.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";
import { listen, sessions } from "./common/http.js";
import {
  addCommonOffer,
  greeting,
  identity,
  QUESTION,
  reportProgress,
  SURVEY,
  WHOAMI,
} from "./common/offer.js";

function buildServer() {
  const mcp = new McpServer({ name: "node-v1", version: "1.0.0" });
  addCommonOffer(mcp, ResourceTemplate);
  mcp.registerTool("whoami", WHOAMI, () => identity("session", mcp.server.getClientCapabilities()));
  mcp.registerTool("survey", SURVEY, async (call) => {
    await reportProgress(call._meta?.progressToken, call.sendNotification);
    const answer = await mcp.server.elicitInput(QUESTION, { relatedRequestId: call.requestId });
    return greeting(answer.content);
  });
  return mcp;
}

/** @returns {import("./common/http.js").Handler} */
function sseSessions() {
  /** @type {Map<string | null, SSEServerTransport>} */
  const open = new Map();
  return (request, response, body) => {
    const url = new URL(request.url ?? "/", "http://127.0.0.1");
    if (request.method === "GET" && url.pathname === "/sse") {
      const transport = new SSEServerTransport("/messages", response);
      open.set(transport.sessionId, transport);
      response.on("close", () => open.delete(transport.sessionId));
      return buildServer().connect(transport);
    }
    const transport = open.get(url.searchParams.get("sessionId"));
    return transport ? transport.handlePostMessage(request, response, body) : response.writeHead(404).end();
  };
}

switch (process.argv[2]) {
  case "stdio":
    await buildServer().connect(new StdioServerTransport());
    break;
  case "http":
    listen("/mcp", sessions(StreamableHTTPServerTransport, buildServer));
    break;
  case "sse":
    listen("/sse", sseSessions());
    break;
  default:
    console.error("usage: server-v1.js stdio|http|sse");
    process.exitCode = 2;
}
