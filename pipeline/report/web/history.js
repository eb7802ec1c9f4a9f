const runName = night => night.run ?? "(not recorded)";

function chart(name) {
  const nights = data.nights.map((night, k) => ({ night, x: 280 * k / Math.max(data.nights.length - 1, 1) })).filter(({ night }) => night[name] != null);
  const most = Math.max(...nights.map(({ night }) => night[name])), y = night => 80 - 80 * (night[name] / most || 0);
  return nights.length > 0 && el("div", { class: "tile" }, heading(name),
    el("svg", { width: 280, height: 84 }, el("polyline", { points: nights.map(({ night, x }) => `${x},${y(night)}`).join(" ") }),
      nights.map(({ night, x }) => el("circle", { cx: x, cy: y(night), r: 3, class: night.verdict === "regression" ? "regressed" : "" },
        el("title", {}, `${runName(night)}, ${utc(night.time)}: ${formatted(name, night[name])}`)))),
    el("small", {}, `0 to ${formatted(name, most)}, latest ${formatted(name, nights.at(-1).night[name])}`));
}

function line(night) {
  return el("tr", { class: night.verdict === "regression" ? "regressed" : "" }, el("th", {}, utc(night.time)),
    el("td", {}, runName(night), night.baseline && el("small", { class: "line" }, `against the rows of ${night.baseline}`)),
    el("th", { class: "status" }, night.verdict), el("td", {}, (night.changes ?? []).map(change => el("small", { class: "line" }, change))));
}

document.body.append(el("main", {}, el("h1", {}, `History of ${counted(data.nights.length, "run")}`), el("p", {}, el("small", {}, written())),
  el("p", {}, "Rows by status, and each metric's mean. Red marks a run that regressed."), el("div", { class: "tiles" }, data.figures.map(chart)),
  el("h2", {}, "Runs, latest first"), table(["Last row made", "Run", "First verdict", "Differences from its baseline"], data.nights.toReversed().map(line))));
