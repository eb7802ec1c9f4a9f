function chart(name) {
  const nights = data.nights.map((night, k) => ({ night, x: 280 * k / Math.max(data.nights.length - 1, 1) })).filter(({ night }) => night[name] != null);
  const most = Math.max(...nights.map(({ night }) => night[name])), y = night => 80 - 80 * (night[name] / most || 0);
  return nights.length > 0 && el("div", { class: "tile" }, heading(name),
    el("svg", { width: 280, height: 84 }, el("polyline", { points: nights.map(({ night, x }) => `${x},${y(night)}`).join(" ") }),
      nights.map(({ night, x }) => el("circle", { cx: x, cy: y(night), r: 3, class: night.verdict === "regression" ? "regressed" : "" },
        el("title", {}, `${night.time.slice(0, 16).replace("T", " ")} UTC: ${formatted(name, night[name])}`)))),
    el("small", {}, `0 to ${formatted(name, most)}, latest ${formatted(name, nights.at(-1).night[name])}`));
}

document.body.append(el("main", {}, el("h1", {}, `History of ${counted(data.nights.length, "run")}`),
  el("p", {}, "Rows by status, and each metric's mean. Red marks a run that regressed."), el("div", { class: "tiles" }, data.figures.map(chart))));
