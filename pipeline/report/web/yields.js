// The yield of every garment, avatar and pose, lowest first. A name is known by its place in `data.totals`.
const FIRST_GARMENTS = 300, FIRST_COLUMNS = 40, FIRST_CELLS = 2500; // of a grid: drawn at first
const YIELDS = {
  "never accepted": counts => counts[0] === 0,
  "partly accepted": counts => counts[0] > 0 && counts[0] < sum(counts),
  "always accepted": counts => counts[0] === sum(counts),
};
const axes = Object.fromEntries(Object.entries(data.totals).map(([kind, totals]) =>
  [kind, totals.map(([name, ...counts], place) => ({ name, counts, place }))]));

// Undefined where the page does not hold the garment's cells.
function cellCounts(grid, garment, column) {
  grid.index ??= new Map(grid.cells.map(([down, along, ...counts]) => [`${down} ${along}`, counts]));
  return garment.place < grid.filled ? grid.index.get(`${garment.place} ${column.place}`) ?? STATUSES.map(() => 0) : undefined;
}

// The counts by status of the rows that have these names, where the page holds them.
function countsOf(names) {
  const found = Object.entries(names).map(([kind, name]) => axes[kind]?.find(entry => entry.name === name));
  if (found.includes(undefined)) return undefined;
  if (found.length < 2) return found[0]?.counts ?? Object.values(data.counts);
  const kinds = Object.keys(names), grid = found.length === 2 && names.garment && data.grids.find(({ across }) => across in names);
  return grid ? cellCounts(grid, found[kinds.indexOf("garment")], found[kinds.indexOf(grid.across)]) : undefined;
}

function yieldGrid(grid, garments, columns, show) {
  const { across } = grid;
  // Null stands for all garments, or all columns.
  const cell = (garment, column) => {
    const found = garment && column ? cellCounts(grid, garment, column) : (garment ?? column)?.counts ?? Object.values(data.counts);
    if (!found || !sum(found)) return el("td");
    const all = sum(found), ends = [found[0], found[0] + found[1]].map(count => `${100 * count / all}%`);
    const what = STATUSES.map((status, k) => found[k] && `${number(found[k])} ${status}`).filter(Boolean).join(", ");
    const title = `${garment?.name ?? "every garment"}, ${column?.name ?? "every " + across}: ${what}`;
    const style = `background: linear-gradient(90deg, var(--pale-accepted) ${ends[0]}, var(--pale-rejected) ${ends[0]} ${ends[1]}, var(--pale-failed) ${ends[1]})`;
    return el("td", {}, el("button", { title, "aria-label": title, style, click: () => show({ garment: garment?.name, [across]: column?.name }) },
      share(found[0], all), el("small", { class: "line" }, `of ${number(all)}`)));
  };
  const head = entry => el("th", {}, el("div", {}, entry?.name ?? el("i", {}, "all")));
  const scroll = el("div", { class: "scroll" }), more = el("p", { class: "controls" });
  const draw = (height, width) => {
    const down = [null, ...garments.slice(0, height)], along = [null, ...columns.slice(0, width)], { scrollLeft, scrollTop } = scroll;
    scroll.replaceChildren(el("table", { class: "grid", style: `--columns: ${along.length}` }, el("tr", {}, el("td"), along.map(head)),
      down.map(garment => el("tr", {}, head(garment), along.map(column => cell(garment, column))))));
    scroll.scrollTo(scrollLeft, scrollTop);
    const offer = (drawn, all, noun, click) => drawn < all ? [el("button", { click }, `List more ${noun}s (${number(drawn)} of ${number(all)} so far)`)] : [];
    more.replaceChildren(...offer(height, garments.length, "garment", () => draw(2 * height, width)),
      ...offer(width, columns.length, across, () => draw(height, 2 * width)));
  };
  draw(Math.min(FIRST_GARMENTS, Math.ceil(FIRST_CELLS / Math.min(columns.length, FIRST_COLUMNS))), FIRST_COLUMNS);
  return el("section", { id: `by-${across}` }, el("h3", {}, `By garment and ${across}`),
    grid.filled < axes.garment.length && el("p", {}, `Only the first ${counted(grid.filled, "garment")} have a cell for each ${across}. The others have their totals.`),
    scroll, more);
}

function yields(show) {
  const summary = el("p", { id: "yield-summary" }), grids = el("div", { class: "grids" });
  const inputs = {
    ...Object.fromEntries(Object.keys(axes).map(kind => [`${kind}s`, searchBox(`Filter ${kind}s`)])),
    yield: menu("Yield of garments", "any yield", Object.keys(YIELDS)),
  };
  const form = filterForm(inputs, filter => {
    const named = kind => axes[kind].filter(({ name }) => includes(name, filter[`${kind}s`] ?? ""));
    const garments = named("garment").filter(({ counts }) => YIELDS[filter.yield]?.(counts) ?? true);
    const never = garments.filter(({ counts }) => counts[0] === 0).length, all = sum(garments.map(({ counts }) => sum(counts)));
    summary.textContent = `${garments.length < axes.garment.length ? `${number(garments.length)} of ` : ""}${counted(axes.garment.length, "garment")}`
      + (all ? `: ${number(never)} never accepted, and ${share(sum(garments.map(({ counts }) => counts[0])), all)} of their ${counted(all, "row")} accepted.` : ".");
    grids.replaceChildren(...data.grids.map(grid => yieldGrid(grid, garments, named(grid.across), show)));
  });
  form.update();
  return [el("h2", {}, "Yield"), form.node, summary, grids,
    el("p", { class: "controls" }, el("small", {}, "The share of rows accepted, lowest first. “All” counts every row, whatever the filter. Click a cell for its rows."),
      STATUSES.map(status => el("small", {}, el("span", { class: "swatch", style: `background: var(--pale-${status})` }), status)))];
}
