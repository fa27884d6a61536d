import { completable } from "@modelcontextprotocol/server";
import { z } from "zod";
import { embedded, IMAGE, text, userMessages } from "./content.js";

const SUGGESTIONS = ["paris", "park", "party"];

/** @param {import("@modelcontextprotocol/server").McpServer} mcp */
export function addPrompts(mcp) {
  mcp.registerPrompt("test_simple_prompt", { description: "One line of text." }, () => ({
    messages: userMessages(text("This is a simple prompt for testing.")),
  }));

  const arg1 = completable(z.string(), (typed) => SUGGESTIONS.filter((word) => word.startsWith(typed)));
  mcp.registerPrompt(
    "test_prompt_with_arguments",
    { description: "Repeats its arguments.", argsSchema: z.object({ arg1, arg2: z.string() }) },
    ({ arg1, arg2 }) => ({
      messages: userMessages(text(`Prompt with arguments: arg1='${arg1}', arg2='${arg2}'`)),
    }),
  );

  mcp.registerPrompt(
    "test_prompt_with_embedded_resource",
    { description: "Embeds a resource.", argsSchema: z.object({ resourceUri: z.string() }) },
    ({ resourceUri }) => ({
      messages: userMessages(
        embedded(resourceUri, "text/plain", "Embedded resource content for testing."),
        text("Please process the embedded resource above."),
      ),
    }),
  );

  mcp.registerPrompt("test_prompt_with_image", { description: "Shows an image." }, () => ({
    messages: userMessages(IMAGE, text("Please analyze the image above.")),
  }));
}
