// An npm registry of what is in node_modules.

import { execFile } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { promisify } from "node:util";

const root = dirname(import.meta.dirname);
const read = (/** @type {string} */ path) => JSON.parse(readFileSync(path, "utf8"));

// The shallowest copy of a package comes first, and counts as its latest version.
const installed = Object.keys(read(join(root, "package-lock.json")).packages)
  .filter((path) => path && existsSync(join(root, path, "package.json")))
  .sort((one, other) => one.length - other.length)
  .map((path) => ({ folder: join(root, path), manifest: read(join(root, path, "package.json")) }));

/** @type {import("../mirror.js").Index} */
export async function npm(path, base) {
  const [name, file] = path.split("/-/");
  const copies = installed.filter(({ manifest }) => manifest.name === name);
  if (file) {
    const copy = copies.find(({ manifest }) => file === `${manifest.version}.tgz`);
    return copy && { type: "application/octet-stream", body: await pack(copy.folder) };
  }
  if (copies.length === 0) return undefined;
  const versions = copies.map(({ manifest }) => [
    manifest.version,
    { ...manifest, dist: { tarball: `${base}/${name}/-/${manifest.version}.tgz` } },
  ]);
  const packument = { name, "dist-tags": { latest: versions[0][0] }, versions: Object.fromEntries(versions) };
  return { type: "application/json", body: JSON.stringify(packument) };
}

/**
 * npm drops the top folder of a tarball, whatever its name.
 *
 * @param {string} folder
 */
async function pack(folder) {
  const top = basename(folder);
  const { stdout } = await promisify(execFile)(
    "tar",
    ["-czf", "-", "--exclude", `${top}/node_modules`, top],
    {
      cwd: dirname(folder),
      encoding: "buffer",
      maxBuffer: Number.POSITIVE_INFINITY,
    },
  );
  return stdout;
}
