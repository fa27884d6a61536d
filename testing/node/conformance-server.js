// The server that the scenarios of `@modelcontextprotocol/conformance` describe, for both eras at one URL.

import { localhostHostValidation, localhostOriginValidation } from "@modelcontextprotocol/node";
import { McpServer } from "@modelcontextprotocol/server";
import { bothEras } from "./common/eras.js";
import { listen } from "./common/http.js";
import { addChangingOffer, bus } from "./conformance/changes.js";
import { addInputRequiredOffer, requestState } from "./conformance/input-required.js";
import { addMidCallTools } from "./conformance/mid-call.js";
import { addPrompts } from "./conformance/prompts.js";
import { addResources } from "./conformance/resources.js";
import { addTools } from "./conformance/tools.js";

/** @type {import("./common/eras.js").BuildServer} */
function buildServer({ era }) {
  const mcp = new McpServer(
    { name: "conformance-server", version: "1.0.0" },
    { capabilities: { logging: {}, resources: { subscribe: true } }, requestState },
  );
  addTools(mcp);
  addResources(mcp);
  addPrompts(mcp);
  addChangingOffer(mcp, era);
  if (era === "legacy") {
    addMidCallTools(mcp);
  } else {
    addInputRequiredOffer(mcp);
  }
  return mcp;
}

const guards = [localhostHostValidation(), localhostOriginValidation()];
const handle = bothEras(buildServer, { bus });
listen("/mcp", (request, response, body) => {
  // A guard that refuses has already answered.
  return guards.every((guard) => guard(request, response)) && handle(request, response, body);
});
