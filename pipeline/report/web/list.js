// The report's rows, worst first.
const rows = data.rows.map(values => Object.fromEntries(data.columns.map((name, k) => [name, values[k]])));
const layered = new Set(data.layered);
const SOURCES = { self_intersection_ratio: "source_self_intersection_ratio", flicker: "source_flicker" };

function label(row) {
  const layer = row.layer || layered.has(row.garment) ? ` layer ${row.layer}` : "";
  return `${row.garment}${layer} on ${row.avatar}${row.pose === "rest" && !row.frame ? "" : `, ${row.pose} frame ${row.frame}`}`;
}

// A picture that the page does not hold is looked for in the run's folder.
function picture(file, caption) {
  const source = file in data.pictures ? data.pictures[file] : "./" + file?.split("/").map(encodeURIComponent).join("/");
  return file && { source, caption, absent: `This page does not hold ${file}, and it is not in the page's folder.` };
}

function verdict(row) {
  const reason = row.review ? row.review_reason : row.reason;
  return [el("p", { class: "status" }, el("b", {}, row.status), row.review && " in review", reason && `: ${reason}`),
    row.review && el("p", {}, `By its limits it is ${row.judged}`, row.judged_reason && `: ${row.judged_reason}`, "."),
    row.sequence_status && row.sequence_status !== row.status && el("p", {}, `Its sequence is ${row.sequence_status}.`)];
}

function popPlace(row) {
  const vertex = data.popVertices[row.id];
  if (vertex === undefined) return null;
  return el("p", {}, `The cloth jolts most at vertex ${vertex}, counting from 0. The picture does not mark it. `,
    data.views[row.id] ? "The 3D view does: choose “Worst place”." : ["For a 3D view that does: ", narrowing({ id: row.id })]);
}

function files(row) {
  const named = [["Mesh", row.mesh], ...(data.sequences[row.sequence]?.files ?? []).map(file => ["Sequence", file])];
  return named.filter(([, file]) => file).map(([kind, file]) => el("small", { class: "line" }, `${kind}: `, path(file)));
}

function reviewing(row) {
  return row.status !== "failed" && el("details", {}, el("summary", {}, "Record a verdict"),
    ["--accept", "--reject"].map(verdict => el("p", {}, command("review", data.run, row.id, verdict))));
}

function card(row) {
  const measure = name => el("span", { title: `${name}: ${data.units[name].of}` }, `${data.units[name].title} `, el("b", {}, formatted(name, row[name])),
    row[SOURCES[name]] > 0 && ` (source ${formatted(name, row[SOURCES[name]])})`);
  const notes = [row.pose_flagged && "The posed body passes through itself.", row.notes].filter(Boolean);
  const result = ["result", row.cloth, row.layer > 0 && "over the layers under it"].filter(Boolean).join(", ");
  const pictures = el("div", { class: row.cloth ? "pictures draped" : "pictures" }, 
    figures([picture(row.source_preview, "source"), picture(row.preview, result)].filter(Boolean), label(row)));
  const play = event => { event.target.disabled = true; event.target.parentNode.after(player(row)); };
  return el("article", { class: row.status }, el("h3", {}, label(row), " ", el("code", { title: "The id, for lobofit review" }, row.id)), verdict(row), popPlace(row),
    notes.map(note => el("p", {}, `Note: ${note}`)),
    data.details.map(name => row[name] && el("small", { class: "line" }, `${name.replaceAll("_", " ")}: ${row[name]}`)),
    el("p", { class: "measures" }, Object.keys(data.histograms).filter(name => row[name] !== null).map(measure)), pictures,
    el("p", { class: "controls" }, data.views[row.id] && el("button", { click: () => view(label(row), data.views[row.id]) }, "View in 3D"),
      row.sequence_preview && el("button", { click: play }, "Play the sequence")),
    files(row), reviewing(row));
}

function matches(row, { text, reason, review, ...names }) {
  return Object.entries(names).every(([name, value]) => row[name] === value) && (!reason || row.causes.includes(reason))
    && (!review || Boolean(row.review) === (review === "reviewed"))
    && (!text || includes([label(row), row.reason, row.review_reason, row.notes, row.id, ...data.details.map(name => row[name])].join(" "), text));
}

// Rows that lack the figure go last. A lower squash is worse, and so is an area further from 1.
function ordered(found, name) {
  const badness = { squash: value => -value, area_ratio: value => Math.abs(value - 1) }[name] || (value => value);
  const key = row => row[name] === null ? -Infinity : badness(row[name]);
  if (name === "name") return found.toSorted((a, b) => label(a).localeCompare(label(b), "en", { numeric: true }));
  return name ? found.toSorted((a, b) => key(b) - key(a) || 0) : found;
}

// The command for a page of the rows that a filter stands for.
function narrowing({ text, reason, review, ...names }) {
  const cause = data.reasons.find(line => line.cause === reason && (!names.status || line.status === names.status));
  const exactly = value => /^null$|^[\s='"]|\s$/.test(value) ? `'${value}'` : value;
  const own = [...Object.entries({ ...cause && { status: cause.status }, ...names }).map(([name, value]) => `${name}=${exactly(value)}`),
    ...cause?.where ?? [], ...review ? [review === "reviewed" ? "review!=null" : "review=null"] : []];
  // Of several = or ~ on one column any will do, so the page's own would widen the choice.
  const matched = condition => condition.match(/^\s*(\w+)\s*[=~]/)?.[1];
  const where = [...data.where.filter(condition => !matched(condition) || !own.map(matched).includes(matched(condition))), ...own];
  return command("report", data.run, [...new Set(own.length ? where : [...where, "COLUMN=VALUE"])].map(condition => ["--where", condition]));
}

function tallied(found, filter) {
  if (rows.length === total) return found.length === total ? `All ${counted(total, "row")}.` : `${number(found.length)} of ${counted(total, "row")}.`;
  const all = inRun(filter);
  if (all === found.length) return `${number(all)} of ${counted(total, "row")}.`;
  return [all === undefined ? `${counted(found.length, "row")} among the ${number(rows.length)} that this page holds, of ${number(total)}.`
    : `This page holds ${number(found.length)} of these ${counted(all, "row")}: the worst, and a sample.`,
  filter.text ? " For more to search in: " : " For more of them: ", narrowing(filter)];
}
