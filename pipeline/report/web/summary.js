// What the report says of all its rows. `show` lists the rows that a count stands for.
const STATUSES = Object.keys(data.counts);
const FIRST_SEQUENCES = 10; // that show until more are asked for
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
  const line = ({ status, cause, text, example, count }) => el("tr", { class: status }, el("th", { class: "status" }, `${number(count)} ${status}`),
    el("td", {}, el("button", { class: "link", click: () => show({ status, reason: cause }) }, text),
      example && el("small", { class: "line" }, `For example: ${example}`)));
  return data.reasons.length > 0 && [el("h2", {}, "Reasons"), el("table", { class: "reasons" }, data.reasons.map(line)),
    el("p", {}, el("small", {}, "A row counts once for each limit that it is past.",
      data.otherReasons > 0 && ` Not listed: ${counted(data.otherReasons, "rarer reason")}.`))];
}

function wholes(show) {
  const { summary, count, lines } = data.wholes;
  const line = ({ name, label, status, rows, pop }) => el("tr", { class: status }, el("th", { class: "status" }, status),
    el("td", {}, el("button", { class: "link", click: () => show(name) }, label)), el("td", {}, rows),
    el("td", {}, pop !== null && `worst pop ${formatted("pop", pop)}`));
  return count > 0 && [el("h2", {}, "Sequences"), el("p", {}, `${summary}.`),
    el("table", { class: "ruled" }, lines.slice(0, FIRST_SEQUENCES).map(line)),
    lines.length > FIRST_SEQUENCES && el("details", {}, el("summary", {}, `${number(lines.length - FIRST_SEQUENCES)} more`),
      el("table", { class: "ruled" }, lines.slice(FIRST_SEQUENCES).map(line))),
    count > lines.length && el("p", { class: "cut" }, `Only the worst ${number(lines.length)} are listed.`)];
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

// How many of the run's rows a filter stands for, where a count above says so.
function inRun({ status, reason, ...names }) {
  if (reason) {
    const lines = data.reasons.filter(line => line.cause === reason && (!status || line.status === status));
    return Object.keys(names).length ? undefined : sum(lines.map(line => line.count));
  }
  const found = countsOf(names);
  return found && (status ? found[STATUSES.indexOf(status)] : sum(found));
}
