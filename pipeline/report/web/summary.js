// What the report says of all its rows. `show` lists the rows that a count stands for.
const STATUSES = Object.keys(data.counts);
const sum = values => values.reduce((a, b) => a + b, 0);
const total = sum(Object.values(data.counts));

// Never 0% or 100% unless it is exactly so.
function share(part, whole) {
  const percent = 100 * part / whole;
  return percent > 0 && percent < 1 ? "<1%" : percent > 99 && percent < 100 ? ">99%" : `${Math.round(percent)}%`;
}

function counts(show) {
  return el("div", { class: "tiles" }, STATUSES.map(status => el("button", { class: `tile ${status}`, click: () => show({ status }) },
    el("b", {}, number(data.counts[status])), status, total > 0 && el("small", {}, ` ${share(data.counts[status], total)}`),
    data.reviewed[status] > 0 && el("small", { class: "line" }, `${number(data.reviewed[status])} by review`))));
}

function reasons(show) {
  const line = ([status, reason, count]) => el("tr", { class: status }, el("th", { class: "status" }, `${number(count)} ${status}`),
    el("td", {}, el("button", { class: "link", click: () => show({ status, reason }) }, reason)));
  return data.reasons.length > 0 && [el("h2", {}, "Reasons"), el("table", { class: "reasons" }, data.reasons.map(line)),
    el("p", {}, el("small", {}, "A row counts once for each limit that it is past.",
      data.otherReasons > 0 && ` Not listed: ${counted(data.otherReasons, "rarer reason")}.`))];
}

function histogram([name, { counts, least, median, most }]) {
  const edge = k => formatted(name, least + (most - least) * k / counts.length);
  const bars = counts.map((count, k) => {
    const height = count && 2 + 48 * count / Math.max(...counts);
    return el("rect", { x: 9 * k, y: 50 - height, width: 8, height }, el("title", {}, `${edge(k)} to ${edge(k + 1)}: ${counted(count, "row")}`));
  });
  const range = least === most ? formatted(name, most) : `${edge(0)} to ${edge(counts.length)}, median ${formatted(name, median)}`;
  return el("div", { class: "tile figure" }, heading(name), el("svg", { width: 216, height: 50 }, bars),
    el("small", {}, `${range}, in ${counted(sum(counts), "row")}`));
}

// A grid's counts by status for a garment and a column, either of which may be null for all.
const cellCounts = (grid, garment, column) => (grid.index ??= new Map(grid.cells.map(([g, c, ...counts]) => [JSON.stringify([g, c]), counts])))
  .get(JSON.stringify([garment, column]));

function yieldGrid(grid, show) {
  const { across, garments, columns, totals } = grid;
  const cell = (garment, column) => {
    const found = garment === null && column === null ? Object.values(data.counts) : cellCounts(grid, garment, column);
    if (!found) return el("td");
    const all = sum(found), ends = [found[0], found[0] + found[1]].map(count => `${100 * count / all}%`);
    const what = STATUSES.map((status, k) => found[k] && `${number(found[k])} ${status}`).filter(Boolean).join(", ");
    const title = `${garment ?? "every garment"}, ${column ?? "every " + across}: ${what}`;
    const style = `background: linear-gradient(90deg, var(--pale-accepted) ${ends[0]}, var(--pale-rejected) ${ends[0]} ${ends[1]}, var(--pale-failed) ${ends[1]})`;
    return el("td", {}, el("button", { title, "aria-label": title, style, click: () => show({ garment, [across]: column }) },
      share(found[0], all), el("small", { class: "line" }, `of ${number(all)}`)));
  };
  const head = name => el("th", { title: name ?? "" }, name ?? el("i", {}, "all"));
  const cut = [[garments, totals[0], "garments"], [columns, totals[1], across + "s"]].filter(([shown, all]) => shown.length < all)
    .map(([shown, all, noun]) => `the ${shown.length} ${noun} of lowest yield, of ${number(all)}`);
  return el("section", { id: `by-${across}` }, el("h2", {}, `Yield by garment and ${across}`),
    cut.length > 0 && el("p", {}, `Only ${cut.join(", and ")}. The totals count every row.`),
    el("div", { class: "scroll" }, el("table", { class: "grid" }, el("tr", {}, el("td"), [...columns, null].map(head)),
      [...garments, null].map(garment => el("tr", {}, head(garment), [...columns, null].map(column => cell(garment, column)))))));
}

// How many of the run's rows a filter stands for, where a count above says so.
function inRun({ status, reason, ...names }) {
  if (reason) return Object.keys(names).length ? undefined : sum(data.reasons.filter(([s, r]) => r === reason && (!status || s === status)).map(line => line[2]));
  const grid = data.grids.find(({ across }) => Object.keys(names).every(name => name === "garment" || name === across));
  const found = Object.keys(names).length ? grid && cellCounts(grid, names.garment ?? null, names[grid.across] ?? null) : Object.values(data.counts);
  return found && (status ? found[STATUSES.indexOf(status)] : sum(found));
}
