// A small software renderer, so that the view works in any browser, with or without WebGL.
async function inflate(text, Kind) {
  const bytes = Uint8Array.from(atob(text), character => character.charCodeAt(0));
  return new Kind(await new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).arrayBuffer());
}

async function unpack(model, colour) {
  const faces = await inflate(model.steps, Int32Array);
  for (let k = 1; k < faces.length; k++) faces[k] += faces[k - 1];
  const points = Float32Array.from(await inflate(model.points, Uint16Array), (value, k) => model.low[k % 3] + value / 65535 * model.span);
  return { points, faces, colour, marked: new Set(model.marked) };
}

function paint({ points, faces, colour, marked }, project, image, depth) {
  const size = image.width, seen = [];
  for (let k = 0; k < points.length; k += 3) seen.push(project(points[k], points[k + 1], points[k + 2]));
  for (let f = 0; f < faces.length; f += 3) {
    const a = seen[faces[f]], b = seen[faces[f + 1]], c = seen[faces[f + 2]];
    const ux = b[0] - a[0], uy = b[1] - a[1], uz = b[2] - a[2], vx = c[0] - a[0], vy = c[1] - a[1], vz = c[2] - a[2];
    const nx = uy * vz - uz * vy, ny = uz * vx - ux * vz, area = ux * vy - uy * vx;
    if (!area) continue;
    const light = 0.35 + 0.75 * Math.max(0, Math.sign(area) * (0.75 * area - 0.45 * nx - 0.48 * ny) / Math.hypot(nx, ny, area));
    const tint = marked.has(f / 3) ? [240, 30, 50] : colour;
    const right = Math.min(size - 1, Math.max(a[0], b[0], c[0])), bottom = Math.min(size - 1, Math.max(a[1], b[1], c[1]));
    for (let y = Math.max(0, Math.ceil(Math.min(a[1], b[1], c[1]))); y <= bottom; y++) {
      for (let x = Math.max(0, Math.ceil(Math.min(a[0], b[0], c[0]))); x <= right; x++) {
        const s = ((x - a[0]) * vy - (y - a[1]) * vx) / area, t = (ux * (y - a[1]) - uy * (x - a[0])) / area;
        const z = a[2] + s * uz + t * vz, pixel = y * size + x;
        if (s < 0 || t < 0 || s + t > 1 || z <= depth[pixel]) continue;
        depth[pixel] = z;
        for (let k = 0; k < 4; k++) image.data[4 * pixel + k] = k < 3 ? tint[k] * light : 255;
      }
    }
  }
}

async function view(title, cloth, body) {
  const meshes = await Promise.all([unpack(cloth, [62, 122, 176]), unpack(body, [214, 200, 186])]);
  const size = 900, centre = [0, 0, 0];
  meshes[0].points.forEach((value, k) => { centre[k % 3] += 3 * value / meshes[0].points.length; });
  let yaw = 0.3, pitch = 0.1, zoom = 0.7 * size / cloth.span, waiting = false;
  const redraw = () => {
    if (waiting) return;
    waiting = true;
    requestAnimationFrame(() => {
      const image = new ImageData(size, size), depth = new Float32Array(size * size).fill(-Infinity);
      const [cy, sy, cp, sp] = [Math.cos(yaw), Math.sin(yaw), Math.cos(pitch), Math.sin(pitch)];
      const project = (x, y, z) => {
        [x, y, z] = [x - centre[0], y - centre[1], z - centre[2]];
        const ahead = cy * z - sy * x;
        return [size / 2 + zoom * (cy * x + sy * z), size / 2 - zoom * (cp * y - sp * ahead), zoom * (sp * y + cp * ahead)];
      };
      for (const mesh of meshes.slice(0, withBody.checked ? 2 : 1)) paint(mesh, project, image, depth);
      canvas.getContext("2d").putImageData(image, 0, 0);
      waiting = false;
    });
  };
  const canvas = el("canvas", {
    width: size, height: size,
    pointermove: event => { if (event.buttons) { yaw += event.movementX / 120; pitch += event.movementY / 120; redraw(); } },
    wheel: event => { event.preventDefault(); zoom *= Math.exp(-event.deltaY / 600); redraw(); },
  });
  const withBody = el("input", { type: "checkbox", checked: "", change: redraw });
  const dialog = el("dialog", { close: () => dialog.remove() }, el("h3", {}, title), canvas, el("p", { class: "controls" },
    el("button", { click: () => dialog.close() }, "Close"), el("label", {}, withBody, " body"), el("small", {}, "Drag to turn, scroll to zoom.")));
  document.body.append(dialog);
  dialog.showModal();
  redraw();
}
