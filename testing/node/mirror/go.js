// A Go module proxy with one module, the one in testing/go.

import { readFileSync } from "node:fs";
import { join } from "node:path";
import { zip } from "./zip.js";

const MODULE = "example.test/hello";
const VERSION = "v1.0.0";

const read = (/** @type {string} */ name) => readFileSync(join(import.meta.dirname, "../../go", name));
const info = { type: "application/json", body: JSON.stringify({ Version: VERSION }) };
const archive = zip(["go.mod", "main.go"].map((name) => [`${MODULE}@${VERSION}/${name}`, read(name)]));

/** @type {[string, import("../mirror.js").Answer][]} */
const files = [
  [`${MODULE}/@latest`, info],
  [`${MODULE}/@v/list`, { type: "text/plain", body: `${VERSION}\n` }],
  [`${MODULE}/@v/${VERSION}.info`, info],
  [`${MODULE}/@v/${VERSION}.mod`, { type: "text/plain", body: read("go.mod") }],
  [`${MODULE}/@v/${VERSION}.zip`, { type: "application/zip", body: archive }],
];
const answers = new Map(files);

/** @type {import("../mirror.js").Index} */
export const go = async (path) => answers.get(path);
