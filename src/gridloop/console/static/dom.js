// Small tools for the page. All text goes in through textContent, so no name is ever markup.

export const $ = (id) => document.getElementById(id);

export function make(tag, className = "", ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

export function write(element, text, className) {
  if (element.textContent !== text) element.textContent = text;
  if (className !== undefined && element.className !== className) element.className = className;
}

/** Show a row for each item. Rows with the same key are kept, so a refresh never swallows a click. */
export function list(parent, items, keyOf, create, update = () => {}) {
  const keys = items.map((item, index) => String(keyOf(item, index)));
  const wanted = new Set(keys);
  const rows = new Map();
  for (const row of [...parent.children]) {
    if (wanted.has(row.dataset.key) && !rows.has(row.dataset.key)) rows.set(row.dataset.key, row);
    else row.remove();
  }
  items.forEach((item, index) => {
    const row = rows.get(keys[index]) ?? create(item);
    rows.delete(keys[index]);
    row.dataset.key = keys[index];
    if (parent.children[index] !== row) parent.insertBefore(row, parent.children[index] ?? null);
    update(row, item);
  });
}

/** Fill a select with [value, label] pairs. */
export function offer(select, options) {
  list(select, options, ([value]) => value, ([value, label]) => new Option(label, value));
}

export function showTip(event, lines) {
  const tip = $("tip");
  tip.hidden = !lines;
  if (!lines) return;
  tip.textContent = lines.join("\n");
  const place = (at, size, room) => (at + 14 + size > room ? at - 14 - size : at + 14);
  tip.style.left = `${place(event.clientX, tip.offsetWidth, innerWidth)}px`;
  tip.style.top = `${place(event.clientY, tip.offsetHeight, innerHeight)}px`;
}
