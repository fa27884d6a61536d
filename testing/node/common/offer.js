// What the test servers offer in the same way on both versions of the SDK.

import { z } from "zod";

export const WHOAMI = {
  description: "Tells which process answers, in which era, and what it knows of the client.",
};
export const SURVEY = { description: "Reports progress, asks for a name and greets it." };

export const QUESTION = {
  message: "What is your name?",
  requestedSchema: {
    type: /** @type {const} */ ("object"),
    properties: { name: { type: /** @type {const} */ ("string") } },
    required: ["name"],
  },
};

/**
 * The two versions take the same arguments here, but their types have nothing in common.
 *
 * @param {Record<"registerTool" | "registerResource" | "registerPrompt", (...args: any[]) => unknown>} server
 * @param {new (template: string, callbacks: {list: undefined}) => unknown} ResourceTemplate
 */
export function addCommonOffer(server, ResourceTemplate) {
  const plain = { mimeType: "text/plain" };
  server.registerTool(
    "echo",
    { description: "Returns the text.", inputSchema: { text: z.string() } },
    (/** @type {{text: string}} */ { text }) => textResult(text),
  );
  server.registerResource("greeting", "note://greeting", plain, (/** @type {URL} */ uri) => ({
    contents: [{ uri: uri.href, ...plain, text: "hello" }],
  }));
  server.registerResource(
    "item",
    new ResourceTemplate("note://items/{id}", { list: undefined }),
    plain,
    (/** @type {URL} */ uri, /** @type {{id: string}} */ { id }) => ({
      contents: [{ uri: uri.href, ...plain, text: `item ${id}` }],
    }),
  );
  server.registerPrompt(
    "greet",
    { argsSchema: { name: z.string() } },
    (/** @type {{name: string}} */ { name }) => ({
      messages: [{ role: "user", content: { type: "text", text: `Greet ${name}` } }],
    }),
  );
}

/** @param {string} text */
export function textResult(text) {
  return { content: [{ type: /** @type {const} */ ("text"), text }] };
}

/**
 * @param {"session" | "stateless"} era
 * @param {unknown} capabilities
 */
export function identity(era, capabilities) {
  return textResult(JSON.stringify({ pid: process.pid, era, capabilities: capabilities ?? {} }));
}

/**
 * @param {string | number | undefined} progressToken
 * @param {(notification: {method: "notifications/progress", params: any}) => Promise<void>} notify
 */
export async function reportProgress(progressToken, notify) {
  if (progressToken === undefined) return;
  for (const progress of [1, 2]) {
    await notify({ method: "notifications/progress", params: { progressToken, progress, total: 2 } });
  }
}

/** @param {Record<string, unknown> | undefined} respondent */
export function greeting(respondent) {
  return respondent
    ? textResult(`Hello, ${respondent.name}`)
    : { ...textResult("No name was given"), isError: true };
}
