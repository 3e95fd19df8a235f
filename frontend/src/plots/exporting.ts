/** Saving the current view. Files are drawn for print, at one size, whatever the screen and its theme. */

import { h, svg } from "../shared/dom";
import { save } from "../shared/feedback";
import { PRINT, type Theme } from "./colours";
import { matplotlibScript } from "./matplotlib";
import { paint } from "./paint";
import { canvasPainter, svgPainter } from "./painters";
import { compose, type Scene } from "./scene";

const PRINT_WIDTH = 600;
const PRINT_SHARPNESS = 4;
const CAVEAT = { x: 8, size: 11, lineHeight: 16 };

export function paintCanvas(canvas: HTMLCanvasElement, scene: Scene, theme: Theme, sharpness: number): void {
  canvas.width = Math.round(scene.width * sharpness);
  canvas.height = Math.round(scene.height * sharpness);
  const context = canvas.getContext("2d") as CanvasRenderingContext2D;
  context.scale(sharpness, sharpness);
  paint(scene, canvasPainter(context), theme);
}

/** The caveat, in lines of at most 95 characters unless a word is longer. */
function caveatLines(scene: Scene): string[] {
  return scene.placed.figure.caveat?.match(/\S.{0,94}(?=\s|$)|\S+/g) ?? [];
}

function saveSvg(scene: Scene, name: string): void {
  const lines = caveatLines(scene);
  const [width, height] = [scene.width, scene.height + lines.length * CAVEAT.lineHeight];
  const title = svg("title", {}, scene.placed.figure.title);
  const root = svg("svg", { width, height, viewBox: `0 0 ${width} ${height}` }, title);
  paint(scene, svgPainter(root), PRINT);
  for (const [index, line] of lines.entries()) {
    const y = scene.height + index * CAVEAT.lineHeight;
    const style = { "font-family": "sans-serif", "font-size": CAVEAT.size, fill: PRINT.ink };
    root.append(
      svg("rect", { y, width, height: CAVEAT.lineHeight, fill: PRINT.paper }),
      svg("text", { x: CAVEAT.x, y: y + CAVEAT.size, ...style }, line),
    );
  }
  save(new Blob([new XMLSerializer().serializeToString(root)], { type: "image/svg+xml" }), `${name}.svg`);
}

function savePng(scene: Scene, name: string): void {
  const canvas = h("canvas");
  paintCanvas(canvas, scene, PRINT, PRINT_SHARPNESS);
  withCaveat(canvas, caveatLines(scene)).toBlob((blob) => blob && save(blob, `${name}.png`));
}

function withCaveat(picture: HTMLCanvasElement, lines: string[]): HTMLCanvasElement {
  const canvas = h("canvas");
  canvas.width = picture.width;
  canvas.height = picture.height + lines.length * CAVEAT.lineHeight * PRINT_SHARPNESS;
  const context = canvas.getContext("2d") as CanvasRenderingContext2D;
  context.fillStyle = PRINT.paper;
  context.fillRect(0, 0, canvas.width, canvas.height);
  context.drawImage(picture, 0, 0);
  context.fillStyle = PRINT.ink;
  context.font = `${CAVEAT.size * PRINT_SHARPNESS}px sans-serif`;
  for (const [index, line] of lines.entries()) {
    const y = index * CAVEAT.lineHeight + CAVEAT.size;
    context.fillText(line, CAVEAT.x * PRINT_SHARPNESS, picture.height + y * PRINT_SHARPNESS);
  }
  return canvas;
}

function saveScript(scene: Scene, name: string): void {
  save(new Blob([matplotlibScript(scene, name)], { type: "text/x-python" }), `${name}.py`);
}

export function saveMenu(current: () => Scene): HTMLElement {
  const choices = Object.entries({ SVG: saveSvg, PNG: savePng, "matplotlib script": saveScript }).map(
    ([label, write]) => {
      const onclick = () => {
        const { placed, view } = current();
        const name = (placed.figure.title.toLowerCase().match(/[a-z\d]+/g) ?? []).join("_").slice(0, 60);
        write(compose(placed, view, PRINT_WIDTH, true), `plot_${name}`);
      };
      return h("button", { type: "button", onclick }, label);
    },
  );
  return h(
    "details",
    { class: "menu" },
    h("summary", { class: "button small quiet" }, "Save"),
    h("div", {}, ...choices),
  );
}
