// A tool and a prompt that come and go. The lists really change, since a gateway may announce only real changes.

import { InMemoryServerEventBus } from "@modelcontextprotocol/server";
import { textResult } from "../common/offer.js";
import { text, userMessages } from "./content.js";

export const bus = new InMemoryServerEventBus();

const listed = { tools_list_changed: true, prompts_list_changed: true };

/**
 * @param {import("@modelcontextprotocol/server").McpServer} mcp
 * @param {"legacy" | "modern"} era
 */
export function addChangingOffer(mcp, era) {
  mcp.registerTool("test_trigger_tool_change", { description: "Adds or removes a tool." }, () =>
    toggle("tools_list_changed"),
  );
  mcp.registerTool("test_trigger_prompt_change", { description: "Adds or removes a prompt." }, () =>
    toggle("prompts_list_changed"),
  );

  const about = { description: "Comes and goes." };
  const tool = mcp.registerTool("test_transient_tool", about, () => textResult("Here for now."));
  const prompt = mcp.registerPrompt("test_transient_prompt", about, () => ({
    messages: userMessages(text("Here for now.")),
  }));
  tool.update({ enabled: listed.tools_list_changed });
  prompt.update({ enabled: listed.prompts_list_changed });

  // A stateless-era server lasts for one request, but a session's must follow later changes.
  if (era === "legacy") {
    mcp.server.onclose = bus.subscribe(({ kind }) => {
      if (kind === "tools_list_changed") tool.update({ enabled: listed[kind] });
      if (kind === "prompts_list_changed") prompt.update({ enabled: listed[kind] });
    });
  }
}

/** @param {keyof typeof listed} kind */
function toggle(kind) {
  listed[kind] = !listed[kind];
  bus.publish({ kind });
  return textResult(listed[kind] ? "Added." : "Removed.");
}
