// Stateless-era tools and a prompt that return `input_required` and finish on the retry.

import { randomBytes } from "node:crypto";
import {
  acceptedContent,
  CLIENT_CAPABILITIES_META_KEY,
  createRequestStateCodec,
  inputRequired,
  inputResponse,
} from "@modelcontextprotocol/server";
import { textResult } from "../common/offer.js";
import { text, userMessages } from "./content.js";

/**
 * @typedef {import("@modelcontextprotocol/server").InputRequests} Questions
 * @typedef {import("@modelcontextprotocol/server").ServerContext} Context
 */

export const requestState = createRequestStateCodec({ key: randomBytes(32) });

const STRING = /** @type {const} */ ({ type: "string" });
const NAME = { user_name: form("What is your name?", "name", STRING) };
const CONFIRM = { confirm: form("Please confirm", "ok", { type: "boolean" }) };
const CAPITAL = { capital_question: sample("What is the capital of France?", 100) };
const ROOTS = { client_roots: inputRequired.listRoots() };

/** @type {Record<string, Questions>} */
const WITHOUT_STATE = {
  test_input_required_result_sampling: CAPITAL,
  test_input_required_result_list_roots: ROOTS,
  test_missing_capability: CAPITAL,
  test_streaming_elicitation: NAME,
};

/** @type {Record<string, Questions[]>} The questions of each round. */
const WITH_STATE = {
  test_input_required_result_request_state: [CONFIRM],
  test_input_required_result_tampered_state: [CONFIRM],
  test_input_required_result_multiple_inputs: [
    { ...NAME, greeting: sample("Generate a greeting", 50), ...ROOTS },
  ],
  test_input_required_result_multi_round: [
    { step1: form("Step 1: What is your name?", "name", STRING) },
    { step2: form("Step 2: What is your favorite color?", "color", STRING) },
  ],
};

/** @param {import("@modelcontextprotocol/server").McpServer} mcp */
export function addInputRequiredOffer(mcp) {
  const about = { description: "Needs input from the client." };

  mcp.registerTool("test_input_required_result_elicitation", about, ({ mcpReq }) => {
    const user = acceptedContent(mcpReq.inputResponses, "user_name");
    return user ? textResult(`Hello, ${user.name}!`) : inputRequired({ inputRequests: NAME });
  });

  for (const [name, questions] of Object.entries(WITHOUT_STATE)) {
    mcp.registerTool(name, about, (context) => askOnce(context, questions));
  }
  for (const [name, rounds] of Object.entries(WITH_STATE)) {
    mcp.registerTool(name, about, (context) => askInRounds(context, rounds));
  }

  mcp.registerTool("test_input_required_result_capabilities", about, (context) => {
    const { elicitation, sampling, roots } = Reflect.get(
      context.mcpReq.envelope ?? {},
      CLIENT_CAPABILITIES_META_KEY,
    );
    return askOnce(context, { ...(elicitation && NAME), ...(sampling && CAPITAL), ...(roots && ROOTS) });
  });

  mcp.registerPrompt("test_input_required_result_prompt", about, ({ mcpReq }) => {
    const answer = acceptedContent(mcpReq.inputResponses, "user_context");
    if (answer) return { messages: userMessages(text(`Use this context: ${answer.context}`)) };
    const user_context = form("What context should the prompt use?", "context", STRING);
    return inputRequired({ inputRequests: { user_context } });
  });
}

/**
 * @param {Context} context
 * @param {Questions} questions
 */
function askOnce(context, questions) {
  return isAnswered(context, questions)
    ? textResult(`Received ${JSON.stringify(context.mcpReq.inputResponses ?? {})}`)
    : inputRequired({ inputRequests: questions });
}

/**
 * The signed state holds the number of the round that was last asked.
 *
 * @param {Context} context
 * @param {Questions[]} rounds
 */
async function askInRounds(context, rounds) {
  const asked = /** @type {number | undefined} */ (context.mcpReq.requestState());
  const round = asked === undefined ? 0 : asked + Number(isAnswered(context, rounds[asked]));
  return round === rounds.length
    ? textResult(`state-ok: ${JSON.stringify(context.mcpReq.inputResponses)}`)
    : inputRequired({ inputRequests: rounds[round], requestState: await requestState.mint(round) });
}

/**
 * @param {Context} context
 * @param {Questions} questions
 */
function isAnswered({ mcpReq }, questions) {
  return Object.keys(questions).every((key) => inputResponse(mcpReq.inputResponses, key).kind !== "missing");
}

/**
 * @param {string} message
 * @param {string} field
 * @param {{type: "string"} | {type: "boolean"}} schema
 */
function form(message, field, schema) {
  return inputRequired.elicit({
    message,
    requestedSchema: { type: "object", properties: { [field]: schema }, required: [field] },
  });
}

/**
 * @param {string} prompt
 * @param {number} maxTokens
 */
function sample(prompt, maxTokens) {
  return inputRequired.createMessage({ messages: userMessages(text(prompt)), maxTokens });
}
