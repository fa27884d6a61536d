import { ResourceTemplate } from "@modelcontextprotocol/server";
import { RED_PIXEL_PNG } from "./content.js";

const FIXED_RESOURCES = {
  "static-text": { mimeType: "text/plain", text: "This is the content of the static text resource." },
  "static-binary": { mimeType: "image/png", blob: RED_PIXEL_PNG },
  "watched-resource": { mimeType: "text/plain", text: "This resource can be subscribed to." },
};

/** @param {import("@modelcontextprotocol/server").McpServer} mcp */
export function addResources(mcp) {
  for (const [name, content] of Object.entries(FIXED_RESOURCES)) {
    const uri = `test://${name}`;
    mcp.registerResource(name, uri, { description: "Fixed content.", mimeType: content.mimeType }, () => ({
      contents: [{ uri, ...content }],
    }));
  }

  const mimeType = "application/json";
  const template = new ResourceTemplate("test://template/{id}/data", { list: undefined });
  mcp.registerResource("template", template, { description: "Data for an id.", mimeType }, (uri, { id }) => {
    const text = JSON.stringify({ id, templateTest: true, data: `Data for ID: ${id}` });
    return { contents: [{ uri: uri.href, mimeType, text }] };
  });

  // No resource ever changes, so a subscription needs no record.
  mcp.server.setRequestHandler("resources/subscribe", () => ({}));
  mcp.server.setRequestHandler("resources/unsubscribe", () => ({}));
}
