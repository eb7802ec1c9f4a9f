// The 3D view, made of vtk.js's Vue components.
const MOUSE = [
  { button: 1, action: "Rotate" }, { button: 2, action: "Pan" }, { button: 3, action: "Pan" }, { button: 1, action: "Pan", shift: true },
  { button: 1, action: "ZoomToMouse", scrollEnabled: true, dragEnabled: false },
  { button: 1, action: "ZoomToMouse", scrollEnabled: true, control: true }, // a touchpad's pinch comes as this
];
const AROUND = 2.5; // the view's half height at the worst place, in radii of that place
const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const cross = (a, b) => [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]];
const minus = (a, b) => [a[0] - b[0], a[1] - b[1], a[2] - b[2]];
const unit = a => a.map(value => value / (Math.hypot(...a) || 1));
const pointOf = (points, k) => points.subarray(3 * k, 3 * k + 3);
const middleOf = (points, low) => low.map((least, axis) => (least + points.reduce((most, value, k) => k % 3 === axis ? Math.max(most, value) : most, least)) / 2);

function inflate(text) {
  return new Response(new Blob([bytesOf(text)]).stream().pipeThrough(new DecompressionStream("deflate"))).arrayBuffer();
}

async function indices(steps) {
  const found = new Int32Array(await inflate(steps));
  for (let k = 1; k < found.length; k++) found[k] += found[k - 1];
  return found;
}

async function unpack({ low, span, points: packed, steps }) {
  const points = Float32Array.from(new Uint16Array(await inflate(packed)), (value, k) => low[k % 3] + value / 65535 * span);
  const faces = await indices(steps), normals = new Float32Array(points.length);
  for (let f = 0; f < faces.length; f += 3) {
    const [a, b, c] = [0, 1, 2].map(k => pointOf(points, faces[f + k])), normal = cross(minus(b, a), minus(c, a));
    for (let k = 0; k < 9; k++) normals[3 * faces[f + k % 3] + Math.floor(k / 3)] += normal[Math.floor(k / 3)];
  }
  for (let k = 0; k < points.length / 3; k++) normals.set(unit(pointOf(normals, k)), 3 * k);
  return { points, faces, normals };
}

// A mesh in parts of one colour each: its marks, and the rest. A dot on each marked face shows it from afar.
function parts(mesh, colour, marks) {
  const owners = new Int8Array(mesh.faces.length / 3).fill(marks.length);
  marks.toReversed().forEach(({ faces }, k) => faces.forEach(face => { owners[face] = marks.length - 1 - k; }));
  return [...marks.map(mark => mark.colour), colour].map((rgb, k) => {
    const polys = [], verts = [];
    owners.forEach((owner, face) => {
      if (owner === k) polys.push(3, ...pointOf(mesh.faces, face));
      if (owner === k && k < marks.length) verts.push(1, mesh.faces[3 * face]);
    });
    return { ...mesh, polys: Uint32Array.from(polys), verts: Uint32Array.from(verts), color: rgb.map(value => value / 255) };
  }).filter(part => part.polys.length);
}

// The mean of the points that a camera sees: turning about it keeps what was zoomed to in view.
function pivot(points, { position, focalPoint, viewUp, parallelScale }) {
  const right = unit(cross(minus(focalPoint, position), viewUp)), mean = [0, 0, 0];
  let count = 0;
  for (let k = 0; k < points.length / 3; k++) {
    const point = pointOf(points, k), offset = minus(point, focalPoint);
    if (Math.hypot(dot(offset, right), dot(offset, viewUp)) > parallelScale) continue;
    count++;
    point.forEach((value, axis) => { mean[axis] += value; });
  }
  return count ? mean.map(value => value / count) : focalPoint;
}

let library; // the promise of its having been loaded

async function view(title, { meshes: paths, own, marks: packed, spot, front }) {
  if (!document.createElement("canvas").getContext("webgl2")) return dialog(title, el("p", {}, "The 3D view needs WebGL 2, which this browser has turned off."));
  // The dialog opens before anything is awaited, so that no second click can open another.
  const stage = el("div", { class: "stage", "aria-busy": "true" }), controls = el("div", { class: "controls" }), frame = dialog(title, stage, controls);
  await (library ??= inflate(data.library.code).then(code => document.head.append(el("script", {}, new TextDecoder().decode(code)))));
  const meshes = await Promise.all(paths.map(path => unpack(data.meshes[path]))), { colours } = data;
  const marks = await Promise.all(packed.map(async ([kind, steps]) => ({ ...colours.marks[kind], faces: await indices(steps) })));
  if (!frame.open) return;
  const hues = meshes.map((_, k) => k ? colours.layers[(k - 1) % colours.layers.length] : colours.body);
  const drawn = meshes.map((mesh, k) => parts(mesh, hues[k], k === own ? marks : []));
  const state = Vue.reactive({ ...meshes.map((_, k) => k <= own), edges: false }), scene = Vue.ref();

  const { low, span } = data.meshes[paths[0]], cloth = meshes[own].points;
  const look = (centre, from, parallelScale) => scene.value.setCamera({
    position: centre.map((value, k) => value + 4 * span * from[k]), focalPoint: centre, centerOfRotation: [...centre],
    viewUp: unit(cross(from, cross([0, 1, 0], from))), parallelProjection: true, parallelScale,
  });
  const whole = () => look(middleOf(meshes[0].points, low), front, 0.58 * span);
  const garment = () => {
    const { low, span } = data.meshes[paths[own]];
    look(middleOf(cloth, low), front, 0.58 * span);
  };
  const worst = () => look(spot.centre, spot.from, AROUND * spot.radius);
  // The library frames the scene by itself, twice, as it opens.
  let framings = 2;
  const onResetCamera = () => Vue.nextTick(() => { whole(); if (--framings <= 0) stage.removeAttribute("aria-busy"); });

  const { h, resolveComponent: vtk } = Vue;
  const representation = ({ points, normals, polys, verts, color }, k) => h(vtk("VtkGeometryRepresentation"), {
    actor: { visibility: state[k] }, mapper: { scalarVisibility: false },
    property: { edgeVisibility: state.edges, edgeColor: color.map(value => value * (k ? 0.4 : 0.85)), color, ambient: 0.25, diffuse: 0.8, pointSize: 4 },
  }, () => h(vtk("VtkPolydata"), { points, polys, verts }, () => h(vtk("VtkPointData"), null,
    () => h(vtk("VtkDataArray"), { name: "normals", registration: "setNormals", numberOfComponents: 3, values: normals }))));
  const app = Vue.createApp({
    render: () => h(vtk("VtkView"), { ref: scene, background: [0.98, 0.976, 0.965], interactorSettings: MOUSE, onResetCamera },
      () => drawn.flatMap((some, k) => some.map(part => representation(part, k)))),
  }).use(vue_vtk);

  const swatch = rgb => el("span", { class: "swatch", style: `background: rgb(${rgb})` });
  const toggle = (key, ...text) => el("label", {}, el("input", { type: "checkbox", ...state[key] && { checked: "" }, change: event => { state[key] = event.target.checked; } }), text);
  stage.addEventListener("pointerdown", () => scene.value.setCamera({ centerOfRotation: pivot(cloth, scene.value.getCamera()) }), true);
  // The library zooms to the last move that it saw, and it skips the first after a pause.
  stage.addEventListener("wheel", ({ target, clientX, clientY }) => {
    for (let k = 0; k < 2; k++) target.dispatchEvent(new PointerEvent("pointermove", { clientX, clientY, pointerType: "mouse", bubbles: true }));
  }, { capture: true, passive: true });
  controls.append(...[
    spot && el("button", { click: worst }, "Worst place"), el("button", { click: whole }, "Whole figure"), el("button", { click: garment }, "Cloth"),
    meshes.map((_, k) => toggle(k, swatch(hues[k]), k === 0 ? "body" : meshes.length === 2 ? "garment" : `layer ${k - 1}`)), toggle("edges", "edges"),
    marks.map(({ legend, colour, faces }) => el("span", { class: "legend" }, swatch(colour), `${legend}: ${counted(faces.length, "triangle")}`)),
    el("small", { class: "line" }, "Drag to turn. Right-drag, Shift-drag or two fingers to pan. Scroll or pinch to zoom."),
  ].flat().filter(Boolean));
  frame.addEventListener("close", () => app.unmount());
  app.mount(stage);
}
