// Builds the page from plain descriptions. A string only ever becomes a text node or an attribute's value.

/** @typedef {Record<string, string | number | boolean | null | undefined | ((event: any) => unknown)>} Attributes */
/** @typedef {{ tag: string, attributes: Attributes, children: Child[] }} Tag */
/** @typedef {Tag | string | number | false | null | undefined} Child */

const SVG = "http://www.w3.org/2000/svg";

/** @type {WeakMap<Element, Attributes>} */
const applied = new WeakMap();

/**
 * @param {string} selector A tag and its classes, as in `p.aside`.
 * @param {Attributes} attributes
 * @param {(Child | Child[])[]} children
 * @returns {Tag}
 */
export function h(selector, attributes = {}, ...children) {
  const [tag = "div", ...classes] = selector.trim().split(".");
  return { tag, attributes: { class: classes.join(" ") || null, ...attributes }, children: children.flat() };
}

/**
 * Changes only what differs, so that focus, selected text and animations last through an update.
 * @param {Element} parent
 * @param {(Child | Child[])[]} content
 */
export function render(parent, ...content) {
  const children = content.flat().filter((child) => child !== false && child !== null && child !== undefined);
  children.forEach((child, at) => {
    const old = parent.childNodes[at];
    const node = typeof child === "object" ? element(parent, old, child) : text(old, String(child));
    if (!old) parent.append(node);
    else if (node !== old) old.replaceWith(node);
  });
  while (parent.childNodes.length > children.length) parent.lastChild?.remove();
}

/** @param {Node | undefined} old @param {string} data */
function text(old, data) {
  if (!(old instanceof Text)) return new Text(data);
  if (old.data !== data) old.data = data;
  return old;
}

/** @param {Element} parent @param {Node | undefined} old @param {Tag} wanted */
function element(parent, old, { tag, attributes, children }) {
  const create = () => document.createElementNS(tag === "svg" ? SVG : parent.namespaceURI, tag);
  const node = /** @type {HTMLElement} */ (old instanceof Element && old.localName === tag ? old : create());
  const before = applied.get(node) ?? {};
  for (const name of Object.keys({ ...before, ...attributes })) {
    const value = attributes[name];
    if (value === before[name]) continue;
    if (name.startsWith("on")) Reflect.set(node, name, value ?? null);
    else if (name === "style") node.style.cssText = String(value ?? "");
    else if (value === false || value === null || value === undefined) node.removeAttribute(name);
    else node.setAttribute(name, String(value));
  }
  applied.set(node, attributes);
  render(node, children);
  return node;
}

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} id */
export const field = (id) => /** @type {HTMLInputElement} */ (byId(id));

/** @param {string} title @param {Child[]} rest */
export const heading = (title, ...rest) => h("div.heading", {}, h("h2", {}, title), rest);

/** A state in words, after a lamp of its colour. @param {string} level @param {string} label */
export const lamp = (level, label) => h(`span.lamp.${level}`, {}, label);

/**
 * @param {string[]} columns
 * @param {Child[][]} rows
 */
export function table(columns, rows) {
  const row = (/** @type {string} */ tag, /** @type {Child[]} */ cells) =>
    h("tr", {}, ...cells.map((cell) => h(tag, {}, cell)));
  return h("table", {}, h("thead", {}, row("th", columns)), h("tbody", {}, ...rows.map((cells) => row("td", cells))));
}
