// Streamable HTTP of either era on version 2 of the SDK.

import { NodeStreamableHTTPServerTransport, toNodeHandler, toWebRequest } from "@modelcontextprotocol/node";
import { createMcpHandler, isLegacyRequest } from "@modelcontextprotocol/server";
import { sessions } from "./http.js";

/**
 * @typedef {import("@modelcontextprotocol/server").McpServer | import("@modelcontextprotocol/server").Server} Server
 * @typedef {(context: {era: "legacy" | "modern"}) => Server} BuildServer
 * @typedef {import("./http.js").Handler} Handler
 */

/**
 * @param {BuildServer} buildServer
 * @param {import("@modelcontextprotocol/server").CreateMcpHandlerOptions} [options]
 * @returns {Handler}
 */
export function statelessEra(buildServer, options) {
  return toNodeHandler(createMcpHandler(buildServer, { ...options, legacy: "reject" }));
}

/**
 * The SDK's own fallback keeps no sessions, so it could not put a question to a session-era client.
 *
 * @param {BuildServer} buildServer
 * @param {import("@modelcontextprotocol/server").CreateMcpHandlerOptions} [options]
 * @returns {Handler}
 */
export function bothEras(buildServer, options) {
  const stateless = statelessEra(buildServer, options);
  const session = sessions(NodeStreamableHTTPServerTransport, () => buildServer({ era: "legacy" }));
  return async (request, response, body) => {
    const handle = (await isLegacyRequest(await toWebRequest(request, body), body)) ? session : stateless;
    return handle(request, response, body);
  };
}
