// The images of the readings that are shown. An `img` cannot send the token, so their bytes are fetched.

import { causeOf, hasToken, Refusal, request, urlOf } from "./api.js";
import { h } from "./dom.js";
import { sentence } from "./words.js";

/** @import { Reading } from "./api.js" */

const RETRY_MS = 2000;
/** The gateway has the image, and cannot convert it. Asking again would not help. */
const UNREADABLE = 422;

/** By path. `id` is the message last answered for. @type {Map<string, { id?: string, url?: string, error?: string, notBefore: number }>} */
const images = new Map();

/** @param {Reading} reading */
const pathOf = ({ topic, sender }) => `api/image?${new URLSearchParams({ topic, sender })}`;

/** @param {Reading} reading */
export const imageOf = (reading) => images.get(pathOf(reading));

/** The last image stays until the next has come. @param {Reading} reading @param {() => void} onChange */
async function load(reading, onChange) {
  const path = pathOf(reading);
  const image = images.get(path) ?? { notBefore: 0 };
  if (image.id === reading.id || performance.now() < image.notBefore) return;
  images.set(path, Object.assign(image, { notBefore: Infinity }));
  const old = image.url;
  try {
    const blob = await (await request(path)).blob();
    if (images.get(path) !== image) return;
    Object.assign(image, { id: reading.id, url: URL.createObjectURL(blob), error: undefined, notBefore: 0 });
  } catch (error) {
    const cause = causeOf(error);
    if (error instanceof Refusal && error.status === UNREADABLE) {
      Object.assign(image, { id: reading.id, url: undefined, error: cause, notBefore: 0 });
    } else {
      Object.assign(image, { error: `${cause}; trying again`, notBefore: performance.now() + RETRY_MS });
    }
  }
  onChange();
  if (old && old !== image.url) URL.revokeObjectURL(old);
}

/** Fetches what is new or has failed, and forgets all other images. @param {Reading[]} readings @param {() => void} onChange */
export function keepImages(readings, onChange) {
  const wanted = readings.filter((reading) => reading.image);
  const paths = new Set(wanted.map(pathOf));
  for (const [path, { url }] of images) {
    if (paths.has(path)) continue;
    images.delete(path);
    if (url) URL.revokeObjectURL(url);
  }
  for (const reading of wanted) load(reading, onChange);
}

/** Saves the image as it was published. @param {Reading} reading */
export function originalLink(reading) {
  const path = `${pathOf(reading)}&original=true`;
  const download = `${reading.topic.replaceAll("/", "-")}.${reading.image?.replace("image/", "")}`;
  const onclick = async (/** @type {Event} */ event) => {
    if (!hasToken()) return;
    // A link cannot send the token either.
    event.preventDefault();
    try {
      const href = URL.createObjectURL(await (await request(path)).blob());
      Object.assign(document.createElement("a"), { href, download }).click();
      setTimeout(() => URL.revokeObjectURL(href), RETRY_MS);
    } catch (error) {
      alert(sentence(causeOf(error)));
    }
  };
  return h("a.original", { href: urlOf(path), download, onclick }, "Original");
}
