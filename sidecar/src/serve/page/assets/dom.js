// Builds elements. A string always becomes a text node, never markup.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export function html(tag, attributes, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** Leaves equal content alone, so that a selection stays and a screen reader keeps quiet. */
export function show(selector, ...children) {
  const shown = document.querySelector(selector);
  const next = fill(shown.cloneNode(), {}, children);
  if (!next.isEqualNode(shown)) shown.replaceChildren(...next.childNodes);
}

export function clock(time) {
  return new Date(time).toTimeString().slice(0, 8);
}
