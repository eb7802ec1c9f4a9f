const total = Object.values(data.counts).reduce((a, b) => a + b);
const filters = {
  text: el("input", { type: "search", placeholder: "Name or reason", "aria-label": "Search", input: list }),
  status: choice("status", Object.keys(data.counts)),
  garment: choice("garment", [...data.rows.map(row => row.garment), ...data.grid.garments]),
  avatar: choice("avatar", [...data.rows.map(row => row.avatar), ...data.grid.avatars]),
};
const order = el("select", { "aria-label": "Order", change: list }, el("option", { value: "" }, "worst first"),
  Object.keys(data.histograms).map(name => el("option", { value: name }, "by " + name)));
const results = el("div", { id: "results" });

function choice(name, values) {
  return el("select", { "aria-label": name, change: list }, el("option", { value: "" }, "any " + name),
    [...new Set(values)].sort().map(value => el("option", { value }, value)));
}

function label(row) {
  const pose = row.pose === "rest" && !row.frame ? "" : `, ${row.pose} ${row.frame}`;
  return `${row.garment}${row.layer ? " layer " + row.layer : ""} on ${row.avatar}${pose}`;
}

function histogram([name, { counts, median, most }]) {
  const bars = counts.map((count, k) => {
    const height = count && 2 + 48 * count / Math.max(...counts);
    return el("rect", { x: 9 * k, y: 50 - height, width: 8, height }, el("title", {}, `${count} rows`));
  });
  return el("div", { class: "tile" }, name, el("svg", { width: 216, height: 50 }, bars),
    el("small", {}, `0 to ${formatted(name, most)}, median ${formatted(name, median)}`));
}

function grid({ garments, avatars, cells }) {
  const counts = new Map(cells.map(([garment, avatar, status, count]) => [JSON.stringify([garment, avatar, status]), count]));
  const cell = (garment, avatar) => {
    const found = ["failed", "rejected", "accepted"].map(status => [status, counts.get(JSON.stringify([garment, avatar, status]))]).filter(pair => pair[1]);
    const title = `${garment} on ${avatar}: ${found.map(([status, count]) => count + " " + status).join(", ")}`;
    const click = () => { filters.garment.value = garment; filters.avatar.value = avatar; list(); results.previousSibling.scrollIntoView(); };
    return el("td", {}, found.length > 0 && el("button", { class: found[0][0], title, click }, found[0][1]));
  };
  return el("div", { class: "scroll" }, el("table", { class: "grid" }, el("tr", {}, el("th"), avatars.map(name => el("th", {}, name))),
    garments.map(garment => el("tr", {}, el("th", {}, garment), avatars.map(avatar => cell(garment, avatar))))));
}

function card(row) {
  const figures = Object.keys(data.histograms).filter(name => row[name] !== null).map(name => `${name} ${formatted(name, row[name])}`);
  const pictures = el("div", { class: "pictures" }, figure(data.pictures[row.source_preview], "source"),
    figure(data.pictures[row.preview], "result, with crossings in red"));
  const play = event => { pictures.append(figure(data.pictures[row.sequence_preview], "sequence")); event.target.remove(); };
  return el("article", { class: row.status }, el("h3", {}, label(row)),
    el("p", { class: "status" }, [row.status, row.reason, row.pose_flagged && "the pose is flagged", row.notes].filter(Boolean).join(": ")),
    el("p", {}, el("small", {}, figures.join(" · "))), pictures,
    el("p", { class: "controls" },
      data.models[row.mesh] && el("button", { click: () => view(label(row), data.models[row.mesh], data.models[row.body]) }, "Turn in 3D"),
      data.pictures[row.sequence_preview] && el("button", { click: play }, "Play the sequence"), el("small", {}, row.mesh)));
}

function list() {
  const text = filters.text.value.toLowerCase();
  const rows = data.rows.filter(row => ["status", "garment", "avatar"].every(name => !filters[name].value || row[name] === filters[name].value)
    && `${label(row)} ${row.reason || ""}`.toLowerCase().includes(text));
  if (order.value) rows.sort((a, b) => b[order.value] - a[order.value]);
  const sampled = data.rows.length < total ? ` This page holds the worst and a sample of the run's ${total.toLocaleString()}.` : "";
  results.replaceChildren(el("p", {}, `${rows.length} rows.${sampled}`), ...rows.map(card));
}

document.body.append(el("main", {},
  el("h1", {}, `Run ${data.name}`),
  el("div", { class: "tiles" }, Object.entries(data.counts).map(([status, count]) => el("div", { class: "tile " + status }, el("b", {}, count.toLocaleString()), status))),
  data.reasons.length > 0 && [el("h2", {}, "Reasons"), el("table", {}, data.reasons.map(([reason, count]) => el("tr", {}, el("th", {}, count.toLocaleString()), el("td", {}, reason))))],
  el("h2", {}, "Metrics"), el("div", { class: "tiles" }, Object.entries(data.histograms).map(histogram)),
  el("h2", {}, data.grid.whole ? "Garments × avatars" : "The worst garments × the worst avatars"), grid(data.grid),
  el("h2", {}, "Results"), el("div", { class: "controls" }, Object.values(filters), order), results));
list();
