// The test server on version 2 of the TypeScript SDK, which serves both eras.

import { parseArgs } from "node:util";
import {
  acceptedContent,
  CLIENT_CAPABILITIES_META_KEY,
  inputRequired,
  McpServer,
  ResourceTemplate,
} from "@modelcontextprotocol/server";
import { serveStdio } from "@modelcontextprotocol/server/stdio";
import { bothEras, statelessEra } from "./common/eras.js";
import { listen } from "./common/http.js";
import {
  addCommonOffer,
  greeting,
  identity,
  QUESTION,
  reportProgress,
  SURVEY,
  WHOAMI,
} from "./common/offer.js";

/** @type {import("./common/eras.js").BuildServer} */
function buildServer({ era }) {
  const mcp = new McpServer({ name: "node-v2", version: "1.0.0" });
  addCommonOffer(mcp, ResourceTemplate);
  mcp.registerTool("whoami", WHOAMI, ({ mcpReq }) =>
    era === "legacy"
      ? identity("session", mcp.server.getClientCapabilities())
      : identity("stateless", Reflect.get(mcpReq.envelope ?? {}, CLIENT_CAPABILITIES_META_KEY)),
  );
  mcp.registerTool("survey", SURVEY, async ({ mcpReq }) => {
    if (mcpReq.inputResponses) return greeting(acceptedContent(mcpReq.inputResponses, "respondent"));
    await reportProgress(mcpReq._meta?.progressToken, mcpReq.notify);
    return era === "legacy"
      ? greeting((await mcpReq.elicitInput(QUESTION, { relatedRequestId: mcpReq.id })).content)
      : inputRequired({ inputRequests: { respondent: inputRequired.elicit(QUESTION) } });
  });
  return mcp;
}

const { positionals, values } = parseArgs({
  allowPositionals: true,
  options: { "stateless-only": { type: "boolean" } },
});
switch (positionals[0]) {
  case "stdio":
    serveStdio(buildServer, { legacy: values["stateless-only"] ? "reject" : "serve" });
    break;
  case "http":
    listen("/mcp", values["stateless-only"] ? statelessEra(buildServer) : bothEras(buildServer));
    break;
  default:
    console.error("usage: server-v2.js stdio|http [--stateless-only]");
    process.exitCode = 2;
}
