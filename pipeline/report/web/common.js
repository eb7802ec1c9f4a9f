"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const SVG = new Set(["svg", "rect", "circle", "polyline", "title"]);

// Children that are strings become text nodes, never markup.
function el(tag, attributes = {}, ...children) {
  const node = SVG.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else node.setAttribute(name, value);
  }
  node.append(...children.flat().filter(child => child || child === 0));
  return node;
}

function figure(source, caption) {
  return source && el("figure", {}, el("img", { src: source, alt: caption, loading: "lazy" }), el("figcaption", {}, caption));
}

function formatted(name, value) {
  const short = number => String(Number(number.toPrecision(3)));
  if (name.endsWith("_ratio")) return short(100 * value) + "%";
  if (/fit_|cycle_|flicker/.test(name)) return short(1000 * value) + " mm";
  return name.endsWith("_error") ? short(value) + "°" : name === "runtime_s" ? short(value) + " s" : value.toLocaleString();
}
