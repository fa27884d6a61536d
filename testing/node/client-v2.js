// Runs the plan on stdin with version 2 of the TypeScript SDK, and prints the report.

import { Client, SSEClientTransport, StreamableHTTPClientTransport } from "@modelcontextprotocol/client";
import { StdioClientTransport } from "@modelcontextprotocol/client/stdio";
import { capabilities, openTransport, readPlan, run } from "./common/driver.js";

const plan = await readPlan();
const client = new Client(
  { name: "node-v2", version: "1.0.0" },
  { capabilities: capabilities(plan), versionNegotiation: { mode: "auto" } },
);

async function connect() {
  const transports = {
    stdio: StdioClientTransport,
    http: StreamableHTTPClientTransport,
    sse: SSEClientTransport,
  };
  await client.connect(openTransport(plan, transports));
  return client.getNegotiatedProtocolVersion();
}

/**
 * Leaves out the progress that this SDK makes up for each `input_required`, which no server sent.
 *
 * @type {import("./common/driver.js").Sdk["callTool"]}
 */
function callTool(call, { onprogress }) {
  if (!onprogress) return client.callTool(call);
  return client.callTool(call, {
    onprogress: (event) => event.message?.startsWith("Fulfilling input required") || onprogress(event),
  });
}

await run(plan, {
  client,
  connect,
  answer: (question, handler) => client.setRequestHandler(question, handler),
  callTool,
});
