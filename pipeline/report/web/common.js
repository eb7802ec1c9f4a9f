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

function formatted(name, value) {
  const { factor, unit } = data.units[name] || {};
  return factor ? (value * factor).toLocaleString("en", { maximumSignificantDigits: 3 }) + unit : number(value);
}

// A figure's name in words, over its column's name and what it measures.
function heading(name) {
  const { title, of } = data.units[name] || {};
  return title ? [el("div", {}, title, " ", el("code", {}, name)), el("small", {}, of)] : `${name} rows`;
}

function dialog(title, content, controls = []) {
  const node = el("dialog", { close: () => node.remove(), "aria-label": title },
    el("header", {}, el("h3", {}, title), el("button", { click: () => node.close() }, "Close")),
    content, el("div", { class: "controls" }, controls));
  document.body.append(node);
  node.showModal();
  return node;
}

function enlarge(source, title) {
  const click = event => {
    const box = image.getBoundingClientRect(), across = (event.clientX - box.left) / box.width, down = (event.clientY - box.top) / box.height;
    frame.classList.toggle("magnified");
    frame.scrollTo(across * (frame.scrollWidth - frame.clientWidth), down * (frame.scrollHeight - frame.clientHeight));
  };
  const image = el("img", { src: source, alt: title, click }), frame = el("div", { class: "enlarged" }, image);
  dialog(title, frame, el("small", {}, "Click the picture to magnify it."));
}

// `absent` is said in place of a picture that is not there.
function figure(source, caption, title, absent) {
  const note = el("p", { class: "absent" }, absent);
  const button = source && el("button", { class: "picture", title: "Enlarge", click: () => enlarge(source, `${title}: ${caption}`) },
    el("img", { src: source, alt: caption, loading: "lazy", error: () => button.replaceWith(note) }));
  return el("figure", {}, button || note, el("figcaption", {}, caption));
}

// Cards for the first rows, and buttons for the rest.
function paged(rows, card) {
  const cards = el("div"), more = el("p", { class: "controls" });
  const show = count => {
    cards.append(...rows.slice(cards.children.length, cards.children.length + count).map(card));
    const left = rows.length - cards.children.length;
    more.replaceChildren(...left ? [`Showing ${number(cards.children.length)} of ${number(rows.length)}.`,
      el("button", { click: () => show(PAGE) }, `Show ${Math.min(PAGE, left)} more`),
      el("button", { click: () => show(left) }, "Show all")] : []);
  };
  show(PAGE);
  return [cards, more];
}

// A search box and a menu for each of `choices`, which call `changed`. `set` always starts from no filter at all.
function filterBar(choices, changed, ...more) {
  const inputs = { text: el("input", { type: "search", placeholder: "Name, reason or id", "aria-label": "Search", input: () => update() }) };
  for (const [name, values] of Object.entries(choices)) {
    inputs[name] = el("select", { "aria-label": name, change: () => update() }, el("option", { value: "" }, `any ${name}`),
      [...new Set(values)].map(value => el("option", { value }, value)));
  }
  const update = () => changed(Object.fromEntries(Object.entries(inputs).map(([name, { value }]) => [name, value]).filter(([, value]) => value)));
  const set = chosen => {
    node.reset();
    for (const [name, value] of Object.entries(chosen)) inputs[name].value = value ?? "";
    update();
  };
  const node = el("form", { class: "controls filters", autocomplete: "off", submit: event => event.preventDefault() },
    Object.values(inputs), more, el("button", { type: "button", click: () => set({}) }, "Reset"));
  return { node, set, update };
}
