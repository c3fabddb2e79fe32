// Elements are built with text nodes only, so that no name is ever read as markup.
const byId = (id) => document.getElementById(id);

function fill(element, attributes, children) {
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.append(...children);
  return element;
}

const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS(byId("rd").namespaceURI, tag), attributes, children);
const signed = (value) => (value < 0 ? "−" : "+") + Math.abs(value).toFixed(1);

// Fills a menu, and keeps its choice if that is still on offer.
function offer(id, labels, values = Object.keys(labels)) {
  const menu = byId(id), before = menu.value;
  menu.replaceChildren(...labels.map((label, i) => html("option", { value: values[i] }, label)));
  if (values.includes(before)) menu.value = before;
}
