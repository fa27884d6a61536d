// A session-era server that knows how often each call has run, and says in which of its sessions.

import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";
import { ElicitResultSchema } from "@modelcontextprotocol/sdk/types.js";
import { z } from "zod";
import { listen, sessions } from "./common/http.js";
import { QUESTION, textResult } from "./common/offer.js";

/** @type {Record<string, number>} */
const runs = {};

function buildServer() {
  const mcp = new McpServer({ name: "ledger", version: "1.0.0" });
  const inputSchema = { id: z.string(), aside: z.boolean().optional() };
  mcp.registerTool("work", { inputSchema }, async ({ id, aside }, call) => {
    runs[id] = (runs[id] ?? 0) + 1;
    const { content } = await mcp.server.request(
      { method: "elicitation/create", params: { ...QUESTION, message: id } },
      ElicitResultSchema,
      aside ? {} : { relatedRequestId: call.requestId },
    );
    return textResult(`${id} ${content?.name} ${call.sessionId}`);
  });
  mcp.registerTool("runs", {}, () => textResult(JSON.stringify(runs)));
  mcp.registerTool("grow", {}, () => {
    mcp.registerTool("grown", {}, () => textResult("grown"));
    return textResult("done");
  });
  return mcp;
}

listen("/mcp", sessions(StreamableHTTPServerTransport, buildServer));
