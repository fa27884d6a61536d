// The HTTP plumbing that the SDKs leave to their users.

import { randomUUID } from "node:crypto";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";

/**
 * @typedef {import("node:http").IncomingMessage} Request
 * @typedef {import("node:http").ServerResponse} Response
 * @typedef {(request: Request, response: Response, body: any) => unknown} Handler
 */

/**
 * Serves on a free loopback port, and prints the endpoint once connections are accepted.
 *
 * @param {string} path
 * @param {Handler} handle
 */
export function listen(path, handle) {
  const server = createServer(async (request, response) => {
    try {
      await handle(request, response, request.method === "POST" ? await json(request) : undefined);
    } catch (failure) {
      console.error(failure);
      if (!response.headersSent) response.writeHead(failure instanceof SyntaxError ? 400 : 500);
      response.end();
    }
  });
  server.listen(0, "127.0.0.1", () => {
    const { port } = /** @type {import("node:net").AddressInfo} */ (server.address());
    console.log(`http://127.0.0.1:${port}${path}`);
  });
}

/**
 * Streamable HTTP of the session era, with one server for each session.
 *
 * @template {{handleRequest: Handler}} T
 * @param {new (options: object) => T} Transport
 * @param {() => {connect: (transport: T) => Promise<void>}} buildServer
 * @returns {Handler}
 */
export function sessions(Transport, buildServer) {
  /** @type {Map<string, T>} */
  const open = new Map();

  async function start() {
    /** @type {T} */
    const transport = new Transport({
      sessionIdGenerator: randomUUID,
      onsessioninitialized: (/** @type {string} */ id) => open.set(id, transport),
      onsessionclosed: (/** @type {string} */ id) => open.delete(id),
    });
    await buildServer().connect(transport);
    return transport;
  }

  return async (request, response, body) => {
    const id = request.headers["mcp-session-id"];
    const transport = id === undefined ? await start() : open.get(String(id));
    return transport ? transport.handleRequest(request, response, body) : response.writeHead(404).end();
  };
}
