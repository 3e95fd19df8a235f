/** Saves the current view as a file. Files are drawn for print, at one size, whatever the screen and its theme. */

import { h, svg } from "../shared/dom";
import { save } from "../shared/feedback";
import { PRINT, type Theme } from "./colours";
import { matplotlibScript } from "./matplotlib";
import { paint } from "./paint";
import { canvasPainter, svgPainter } from "./painters";
import { compose, type Scene } from "./scene";

const PRINT_WIDTH = 600;
const PRINT_SCALE = 4;
const FOOTNOTE = { x: 8, size: 11, lineHeight: 16 };

export function paintCanvas(canvas: HTMLCanvasElement, scene: Scene, theme: Theme, pixelRatio: number): void {
  canvas.width = Math.round(scene.width * pixelRatio);
  canvas.height = Math.round(scene.height * pixelRatio);
  const context = canvas.getContext("2d") as CanvasRenderingContext2D;
  context.scale(pixelRatio, pixelRatio);
  paint(scene, canvasPainter(context), theme);
}

/** The footnote, in lines of at most 95 characters unless a word is longer. */
function footnoteLines(scene: Scene): string[] {
  return scene.data.figure.footnote?.match(/\S.{0,94}(?=\s|$)|\S+/g) ?? [];
}

function saveSvg(scene: Scene, name: string): void {
  const lines = footnoteLines(scene);
  const [width, height] = [scene.width, scene.height + lines.length * FOOTNOTE.lineHeight];
  const title = svg("title", {}, scene.data.figure.title);
  const root = svg("svg", { width, height, viewBox: `0 0 ${width} ${height}` }, title);
  paint(scene, svgPainter(root), PRINT);
  for (const [index, line] of lines.entries()) {
    const y = scene.height + index * FOOTNOTE.lineHeight;
    const style = { "font-family": "sans-serif", "font-size": FOOTNOTE.size, fill: PRINT.ink };
    root.append(
      svg("rect", { y, width, height: FOOTNOTE.lineHeight, fill: PRINT.paper }),
      svg("text", { x: FOOTNOTE.x, y: y + FOOTNOTE.size, ...style }, line),
    );
  }
  save(new Blob([new XMLSerializer().serializeToString(root)], { type: "image/svg+xml" }), `${name}.svg`);
}

function savePng(scene: Scene, name: string): void {
  const canvas = h("canvas");
  paintCanvas(canvas, scene, PRINT, PRINT_SCALE);
  withFootnote(canvas, footnoteLines(scene)).toBlob((blob) => blob && save(blob, `${name}.png`));
}

function withFootnote(picture: HTMLCanvasElement, lines: string[]): HTMLCanvasElement {
  const canvas = h("canvas");
  canvas.width = picture.width;
  canvas.height = picture.height + lines.length * FOOTNOTE.lineHeight * PRINT_SCALE;
  const context = canvas.getContext("2d") as CanvasRenderingContext2D;
  context.fillStyle = PRINT.paper;
  context.fillRect(0, 0, canvas.width, canvas.height);
  context.drawImage(picture, 0, 0);
  context.fillStyle = PRINT.ink;
  context.font = `${FOOTNOTE.size * PRINT_SCALE}px sans-serif`;
  for (const [index, line] of lines.entries()) {
    const y = index * FOOTNOTE.lineHeight + FOOTNOTE.size;
    context.fillText(line, FOOTNOTE.x * PRINT_SCALE, picture.height + y * PRINT_SCALE);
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
        const { data, view } = current();
        const name = (data.figure.title.toLowerCase().match(/[a-z\d]+/g) ?? []).join("_").slice(0, 60);
        write(compose(data, view, PRINT_WIDTH, true), `plot_${name}`);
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
