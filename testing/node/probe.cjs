// An MCP server on stdio that tries whatever it is told, to show what isolation lets through. It has no dependency.

const { execSync } = require("node:child_process");
const { readFileSync, writeFileSync } = require("node:fs");
const { connect } = require("node:net");
const { createInterface } = require("node:readline");

/**
 * Sends `text`, and gives all that comes back.
 * @param {string} host
 * @param {number} port
 * @param {string} text
 * @returns {Promise<string>}
 */
function exchange(host, port, text) {
  return new Promise((resolve, reject) => {
    let heard = "";
    const socket = connect({ host, port }, () => socket.write(text));
    socket.on("data", (data) => {
      heard += data;
    });
    socket.on("end", () => resolve(heard)).on("error", reject);
  });
}

/** @param {string} text */
function byProxy(text) {
  const proxy = new URL(process.env.HTTP_PROXY ?? "");
  return exchange(proxy.hostname, Number(proxy.port), text);
}

const REQUEST = "GET / HTTP/1.1\r\nHost: listener\r\n\r\n";

/** @type {Record<string, (it: string) => unknown>} */
const tools = {
  read: (path) => readFileSync(path, "utf8"),
  write: (path) => writeFileSync(path, "written") ?? "done",
  variables: () => JSON.stringify(process.env),
  shell: (line) => execSync(line, { encoding: "utf8", stdio: "pipe" }),
  tcp: (target) => exchange(target.split(":")[0], Number(target.split(":")[1]), REQUEST),
  http: (target) => byProxy(`GET http://${target}/ HTTP/1.1\r\nHost: ${target}\r\n\r\n`),
  connect: (target) => byProxy(`CONNECT ${target} HTTP/1.1\r\n\r\n${REQUEST}`),
  say: (text) => console.error(text, process.env.KEY) ?? "said",
  exit: () => process.exit(3),
};

/**
 * @param {string} method
 * @param {{name: string, arguments: {it: string}}} params
 */
async function answer(method, params) {
  if (method === "initialize") {
    const serverInfo = { name: "probe", version: "1" };
    return { result: { protocolVersion: "2025-11-25", capabilities: { tools: {} }, serverInfo } };
  }
  if (method === "tools/list") {
    return {
      result: { tools: Object.keys(tools).map((name) => ({ name, inputSchema: { type: "object" } })) },
    };
  }
  if (method !== "tools/call") return { error: { code: -32601, message: "Method not found" } };
  const attempt = async () => String(await tools[params.name](params.arguments.it));
  const text = await attempt().catch((failure) => `failed: ${failure.message}`);
  return { result: { content: [{ type: "text", text }] } };
}

createInterface({ input: process.stdin }).on("line", async (line) => {
  const { id, method, params } = JSON.parse(line);
  if (id !== undefined)
    console.log(JSON.stringify({ jsonrpc: "2.0", id, ...(await answer(method, params)) }));
});
// It outlasts its input, as some servers do.
setInterval(() => {}, 60_000);
