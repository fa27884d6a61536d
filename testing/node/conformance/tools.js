// Tools that ask the client nothing, and so work alike in both eras.

import { setTimeout } from "node:timers/promises";
import { z } from "zod";
import { textResult } from "../common/offer.js";
import { AUDIO, embedded, IMAGE, text } from "./content.js";

/** The scenarios ask for this pause between notifications. */
const PAUSE_MS = 50;

const FIXED_CONTENT = {
  test_simple_text: [text("This is a simple text response for testing.")],
  test_image_content: [IMAGE],
  test_audio_content: [AUDIO],
  test_embedded_resource: [
    embedded("test://embedded-resource", "text/plain", "This is an embedded resource content."),
  ],
  test_multiple_content_types: [
    text("Multiple content types test:"),
    IMAGE,
    embedded("test://mixed-content-resource", "application/json", '{"test":"data","value":123}'),
  ],
};

/** @param {import("@modelcontextprotocol/server").McpServer} mcp */
export function addTools(mcp) {
  for (const [name, content] of Object.entries(FIXED_CONTENT)) {
    mcp.registerTool(name, { description: "Returns fixed content." }, () => ({ content }));
  }

  mcp.registerTool("test_error_handling", { description: "Always fails." }, () => {
    throw new Error("This tool intentionally returns an error for testing");
  });

  for (const name of ["test_tool_with_logging", "test_logging_tool"]) {
    mcp.registerTool(name, { description: "Logs three lines." }, async ({ mcpReq }) => {
      for (const line of ["Tool execution started", "Tool processing data", "Tool execution completed"]) {
        await mcpReq.log("info", line);
        await setTimeout(PAUSE_MS);
      }
      return textResult("Logged three lines.");
    });
  }

  mcp.registerTool("test_tool_with_progress", { description: "Reports progress." }, async ({ mcpReq }) => {
    const progressToken = mcpReq._meta?.progressToken;
    for (const progress of [0, 50, 100]) {
      if (progressToken !== undefined) {
        await mcpReq.notify({
          method: "notifications/progress",
          params: { progressToken, progress, total: 100 },
        });
      }
      await setTimeout(PAUSE_MS);
    }
    return textResult("Finished.");
  });

  mcp.registerTool(
    "test_header_parameter",
    {
      description: "Takes an argument that is mirrored in `Mcp-Param-Region`.",
      inputSchema: z.object({ region: z.string().meta({ "x-mcp-header": "Region" }) }),
    },
    ({ region }) => textResult(region),
  );
}
