// A simple index (PEP 503) of the wheelhouse.

import { readdir, readFile } from "node:fs/promises";
import { join } from "node:path";

const wheelhouse = join(import.meta.dirname, "../../python/.wheelhouse");
const normal = (/** @type {string} */ name) => name.toLowerCase().replace(/[-_.]+/g, "-");

/** @type {import("../mirror.js").Index} */
export async function pypi(path, base) {
  const [project, file] = path.split("/");
  const wheels = (await readdir(wheelhouse)).filter(
    (name) => name.endsWith(".whl") && normal(name.split("-")[0]) === normal(project),
  );
  if (wheels.includes(file)) {
    return { type: "application/octet-stream", body: await readFile(join(wheelhouse, file)) };
  }
  if (file || wheels.length === 0) return undefined;
  const links = wheels.map((name) => `<a href="${base}/${project}/${name}">${name}</a>`);
  return { type: "text/html", body: ["<!DOCTYPE html>", ...links].join("\n") };
}
