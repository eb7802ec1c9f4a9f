"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const SVG = new Set(["svg", "rect", "circle", "polyline", "title"]);
const PAGE = 50; // rows that a list shows at first, and adds at a time

// Children that are strings become text nodes, never markup.
function el(tag, attributes = {}, ...children) {
  const node = SVG.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else node.setAttribute(name, value);
  }
  node.append(...children.flat(Infinity).filter(Boolean));
  return node;
}

const number = value => value.toLocaleString("en");
const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

const utc = time => `${time.slice(0, 16).replace("T", " ")} UTC`;
const written = () => ["Written ", el("time", { datetime: data.written }, utc(data.written)), "."];
const path = text => el("code", { class: "path" }, text);
const bytesOf = base64 => Uint8Array.from(atob(base64), character => character.charCodeAt(0));
const includes = (whole, typed) => whole.toLowerCase().includes(typed.trim().toLowerCase());

// Filters are kept in the page's address, so that they outlast a reload and can be sent as a link.
const kept = new URLSearchParams(location.hash.slice(1));
function keep(values) {
  for (const [name, value] of Object.entries(values)) value ? kept.set(name, value) : kept.delete(name);
  try {
    history.replaceState(null, "", `#${kept}`);
  } catch {
    // A sandboxed frame may not change its address.
  }
}
addEventListener("hashchange", () => location.reload());

// A command for a POSIX shell. One click selects all of it.
function command(...words) {
  const quoted = word => /^[\w./:-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
  return el("code", { class: "command" }, ["lobofit", ...words.flat(Infinity)].map(quoted).join(" "));
}

function formatted(name, value) {
  const { factor, unit } = data.units[name] || {};
  return factor ? (value * factor).toLocaleString("en", { maximumSignificantDigits: 3 }) + unit : number(value);
}

// A figure's name in words, over its column's name and what it measures.
function heading(name) {
  const { title, of } = data.units[name] || {};
  return title ? [el("div", {}, title, " ", el("code", {}, name)), el("small", {}, of)] : `${name} rows`;
}

const table = (headings, lines) => el("table", { class: "ruled" }, el("tr", {}, headings.map(text => el("th", {}, text))), lines);

// One is open at a time. The rest of the double click that opened it does nothing.
function dialog(title, content, controls = []) {
  document.querySelectorAll("dialog").forEach(open => { open.close(); open.remove(); });
  const node = el("dialog", { close: () => node.remove(), "aria-label": title },
    el("header", {}, el("h3", {}, title), el("button", { click: () => node.close() }, "Close")),
    content, el("div", { class: "controls" }, controls));
  let opening = true;
  node.addEventListener("click", event => {
    opening &&= event.detail > 1;
    if (opening) event.stopPropagation();
  }, true);
  document.body.append(node);
  node.showModal();
  return node;
}

// Pictures take turns in one place and at one height, so that what differs between them moves.
function enlarge(pictures, start, title) {
  const magnify = event => {
    const box = sheet.getBoundingClientRect(), across = (event.clientX - box.left) / box.width, down = (event.clientY - box.top) / box.height;
    frame.classList.toggle("magnified");
    frame.scrollTo(across * (frame.scrollWidth - frame.clientWidth), down * (frame.scrollHeight - frame.clientHeight));
  };
  const image = el("img", { click: magnify }), sheet = el("div", {}, image), frame = el("div", { class: "enlarged" }, sheet);
  sheet.style.setProperty("--aspect", Math.max(...pictures.map(({ image }) => image.naturalWidth / image.naturalHeight || 1)));
  const buttons = pictures.map(({ caption }, k) => el("button", { click: () => flip(k) }, caption));
  let shown;
  const flip = k => {
    shown = (k + pictures.length) % pictures.length;
    Object.assign(image, { src: pictures[shown].image.src, alt: `${title}: ${pictures[shown].caption}` });
    buttons.forEach((button, own) => button.setAttribute("aria-pressed", own === shown));
  };
  flip(start);
  const hint = el("small", {}, pictures.length > 1 && "The left and right arrow keys flip between them. ", "Click the picture to magnify it.");
  dialog(title, frame, [buttons, hint]).addEventListener("keydown", event => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!step) return;
    event.preventDefault();
    flip(shown + step);
  });
}

// Pictures side by side, each {source, caption, absent}. `absent` is said in place of one that is not there.
function figures(pictures, title) {
  const present = () => pictures.filter(picture => picture.image?.isConnected);
  return pictures.map(picture => {
    const note = el("p", { class: "absent" }, picture.absent);
    picture.image = picture.source ? el("img", { src: picture.source, alt: picture.caption, loading: "lazy", error: () => button.replaceWith(note) }) : null;
    const button = picture.image && el("button", { class: "picture", title: "Enlarge", click: () => enlarge(present(), present().indexOf(picture), title) }, picture.image);
    return el("figure", {}, button || note, el("figcaption", {}, picture.caption));
  });
}

// Cards for the first rows, and buttons for the rest.
function paged(rows, card) {
  const cards = el("div"), more = el("p", { class: "controls" });
  const show = count => {
    cards.append(...rows.slice(cards.children.length, cards.children.length + count).map(card));
    const left = rows.length - cards.children.length;
    keep({ shown: cards.children.length > PAGE && cards.children.length });
    more.replaceChildren(...left ? [`Showing ${number(cards.children.length)} of ${number(rows.length)}.`,
      el("button", { click: () => show(PAGE) }, `Show ${Math.min(PAGE, left)} more`),
      el("button", { click: () => show(left) }, "Show all")] : []);
  };
  show(Math.max(PAGE, Number(kept.get("shown")) || 0));
  return [cards, more];
}

// A menu's choices are values, or pairs of a value and its text. The first is the empty value, called `none`.
function menu(label, none, choices) {
  const pairs = new Map(choices.map(choice => Array.isArray(choice) ? choice : [choice, choice]));
  return el("select", { "aria-label": label }, el("option", { value: "" }, none), [...pairs].map(([value, text]) => el("option", { value }, text)));
}

const searchBox = (label, placeholder = label) => el("input", { type: "search", placeholder, "aria-label": label });

// Named inputs, which start as the address has them. `changed` gets those that have a value. `set` clears all others.
function filterForm(inputs, changed, ...more) {
  const values = () => Object.entries(inputs).map(([name, { value }]) => [name, value]);
  const update = () => changed(Object.fromEntries(values().filter(([, value]) => value)));
  const fill = chosen => Object.entries(inputs).forEach(([name, input]) => {
    const value = chosen[name] ?? "";
    if (input.options && ![...input.options].some(option => option.value === value)) input.append(el("option", { value }, value));
    input.value = value;
  });
  const edited = () => {
    keep({ ...Object.fromEntries(values()), shown: null });
    update();
  };
  fill(Object.fromEntries(kept));
  const node = el("form", { class: "controls", autocomplete: "off", input: edited, submit: event => event.preventDefault() }, Object.values(inputs), more);
  return { node, update, set: chosen => { fill(chosen); edited(); } };
}

// The filters over a list of rows: a search box, and some menus.
function filterBar(menus, changed) {
  const reset = el("button", { type: "button", click: () => bar.set({}) }, "Reset");
  const bar = filterForm({ text: searchBox("Search", "Name, reason or id"), ...menus }, changed, reset);
  bar.node.classList.add("filters");
  return bar;
}
