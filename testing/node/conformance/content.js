// The pieces of content that the scenarios expect.

/** @typedef {import("@modelcontextprotocol/server").ContentBlock} ContentBlock */

export const RED_PIXEL_PNG =
  "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAIAAACQd1PeAAAADElEQVR4nGP4z8AAAAMBAQDJ/pLvAAAAAElFTkSuQmCC";
const SILENT_WAV = "UklGRiYAAABXQVZFZm10IBAAAAABAAEAQB8AAIA+AAACABAAZGF0YQIAAAAAAA==";

/** @type {ContentBlock} */
export const IMAGE = { type: "image", mimeType: "image/png", data: RED_PIXEL_PNG };

/** @type {ContentBlock} */
export const AUDIO = { type: "audio", mimeType: "audio/wav", data: SILENT_WAV };

/** @param {string} text */
export function text(text) {
  return { type: /** @type {const} */ ("text"), text };
}

/**
 * @param {string} uri
 * @param {string} mimeType
 * @param {string} text
 * @returns {ContentBlock}
 */
export function embedded(uri, mimeType, text) {
  return { type: "resource", resource: { uri, mimeType, text } };
}

/**
 * @template Content
 * @param {Content[]} contents
 */
export function userMessages(...contents) {
  return contents.map((content) => ({ role: /** @type {const} */ ("user"), content }));
}
