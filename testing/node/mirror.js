// A mirror of the installed packages, for npm, pip, uv and Go: `mirror.js HOST PORT [--until-eof]`. Prints its URL.

import { createServer } from "node:http";
import { go } from "./mirror/go.js";
import { npm } from "./mirror/npm.js";
import { pypi } from "./mirror/pypi.js";

/**
 * @typedef {{type: string, body: string | Buffer}} Answer
 * @typedef {(path: string, base: string) => Promise<Answer | undefined>} Index
 */

/** @type {Map<string, Index>} */
const indexes = new Map(Object.entries({ go, npm, pypi }));

const [host, port, option] = process.argv.slice(2);
if (option === "--until-eof") process.stdin.on("end", () => process.exit()).resume();
if (!host || !/^\d+$/.test(port)) {
  console.error("Usage: node mirror.js HOST PORT");
  process.exit(2);
}

const server = createServer(async (request, response) => {
  try {
    const { origin, pathname } = new URL(request.url ?? "/", `http://${request.headers.host}`);
    const [, name, ...rest] = decodeURIComponent(pathname).split("/");
    const answer = await indexes.get(name)?.(rest.join("/"), `${origin}/${name}`);
    if (!answer) return response.writeHead(404).end();
    response.writeHead(200, {
      "content-type": answer.type,
      "content-length": Buffer.byteLength(answer.body),
    });
    response.end(answer.body);
  } catch (failure) {
    console.error(failure);
    response.writeHead(failure instanceof URIError ? 400 : 500).end();
  }
});

server.listen(Number(port), host, () => {
  const bound = /** @type {import("node:net").AddressInfo} */ (server.address());
  console.log(`http://${bound.family === "IPv6" ? `[${host}]` : host}:${bound.port}`);
});
