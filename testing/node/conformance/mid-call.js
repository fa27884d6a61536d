// Session-era tools that send the client a request in the middle of a call.

import { z } from "zod";
import { textResult } from "../common/offer.js";
import { text, userMessages } from "./content.js";

/** @typedef {import("@modelcontextprotocol/server").ElicitRequestFormParams["requestedSchema"]} Form */

/** @type {Form} */
const CONTACT = {
  type: "object",
  properties: {
    username: { type: "string", description: "User's response" },
    email: { type: "string", description: "User's email address" },
  },
  required: ["username", "email"],
};

const OPTIONS = ["option1", "option2", "option3"];

/** @type {Record<string, Form["properties"]>} */
const FIXED_FORMS = {
  test_elicitation_sep1034_defaults: {
    name: { type: "string", default: "John Doe" },
    age: { type: "integer", default: 30 },
    score: { type: "number", default: 95.5 },
    status: { type: "string", enum: ["active", "inactive", "pending"], default: "active" },
    verified: { type: "boolean", default: true },
  },
  test_elicitation_sep1330_enums: {
    untitledSingle: { type: "string", enum: OPTIONS },
    titledSingle: { type: "string", oneOf: titled("Option") },
    legacyEnum: {
      type: "string",
      enum: ["opt1", "opt2", "opt3"],
      enumNames: ["Option One", "Option Two", "Option Three"],
    },
    untitledMulti: { type: "array", items: { type: "string", enum: OPTIONS } },
    titledMulti: { type: "array", items: { anyOf: titled("Choice") } },
  },
};

/** @param {import("@modelcontextprotocol/server").McpServer} mcp */
export function addMidCallTools(mcp) {
  mcp.registerTool(
    "test_sampling",
    { description: "Asks the client's model.", inputSchema: z.object({ prompt: z.string() }) },
    async ({ prompt }, { mcpReq }) => {
      const request = { messages: userMessages(text(prompt)), maxTokens: 100 };
      const { content } = await mcpReq.requestSampling(request, { relatedRequestId: mcpReq.id });
      return textResult(`LLM response: ${"text" in content ? content.text : JSON.stringify(content)}`);
    },
  );

  mcp.registerTool(
    "test_elicitation",
    { description: "Asks the user.", inputSchema: z.object({ message: z.string() }) },
    async ({ message }, context) => textResult(`User response: ${await elicit(context, message, CONTACT)}`),
  );

  for (const [name, properties] of Object.entries(FIXED_FORMS)) {
    mcp.registerTool(name, { description: "Shows the user a form." }, async (context) => {
      const answer = await elicit(context, "Please fill in the form.", { type: "object", properties });
      return textResult(`Elicitation completed: ${answer}`);
    });
  }
}

/**
 * @param {import("@modelcontextprotocol/server").ServerContext} context
 * @param {string} message
 * @param {Form} requestedSchema
 */
async function elicit({ mcpReq }, message, requestedSchema) {
  const answer = await mcpReq.elicitInput({ message, requestedSchema }, { relatedRequestId: mcpReq.id });
  return `action=${answer.action}, content=${JSON.stringify(answer.content ?? {})}`;
}

/** @param {string} noun */
function titled(noun) {
  return ["First", "Second", "Third"].map((ordinal, index) => ({
    const: `value${index + 1}`,
    title: `${ordinal} ${noun}`,
  }));
}
