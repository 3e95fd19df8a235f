/** Implements one set of drawing operations for canvas and SVG, so that screen, PNG and SVG show the same. */

import { svg } from "../shared/dom";
import { runs, type TextRun } from "./text";

export interface Rect {
  left: number;
  top: number;
  width: number;
  height: number;
}

export interface Pen {
  stroke?: string;
  fill?: string;
  width?: number;
  dash?: number[];
  opacity?: number;
}

export interface TextStyle {
  size: number;
  colour: string;
  /** The fraction of the text's width that lies before the given point. */
  anchor?: number;
  upwards?: boolean;
}

export interface Painter {
  /** `outline` is an SVG path. */
  path(outline: string, pen: Pen): void;
  circle(x: number, y: number, radius: number, pen: Pen): void;
  /** `y` is the middle of the capitals. */
  text(text: string, x: number, y: number, style: TextStyle): void;
  image(pixels: HTMLCanvasElement, box: Rect, smooth: boolean): void;
  clipped(box: Rect, draw: () => void): void;
}

const FONT = 'Helvetica, Arial, "Liberation Sans", sans-serif';
const ruler = document.createElement("canvas").getContext("2d") as CanvasRenderingContext2D;

const sizeOf = (run: TextRun, size: number) => (run.level ? 0.72 * size : size);
const baseline = (run: TextRun, size: number) => size * (0.35 + { 1: -0.38, 0: 0, [-1]: 0.2 }[run.level]);

function runWidth(run: TextRun, size: number): number {
  ruler.font = `${sizeOf(run, size)}px ${FONT}`;
  return ruler.measureText(run.text).width;
}

export function textWidth(text: string, size: number): number {
  return runs(text).reduce((sum, run) => sum + runWidth(run, size), 0);
}

export function canvasPainter(context: CanvasRenderingContext2D): Painter {
  function finish(pen: Pen, path?: Path2D): void {
    context.globalAlpha = pen.opacity ?? 1;
    if (pen.fill) {
      context.fillStyle = pen.fill;
      path ? context.fill(path) : context.fill();
    }
    if (pen.stroke) {
      Object.assign(context, { strokeStyle: pen.stroke, lineWidth: pen.width ?? 1, lineJoin: "round" });
      context.setLineDash(pen.dash ?? []);
      path ? context.stroke(path) : context.stroke();
    }
    context.globalAlpha = 1;
  }
  return {
    path: (outline, pen) => finish(pen, new Path2D(outline)),
    circle(x, y, radius, pen) {
      context.beginPath();
      context.arc(x, y, radius, 0, 2 * Math.PI);
      finish(pen);
    },
    text(text, x, y, { size, colour, anchor = 0, upwards }) {
      context.save();
      context.translate(x, y);
      if (upwards) context.rotate(-Math.PI / 2);
      context.fillStyle = colour;
      let start = -anchor * textWidth(text, size);
      for (const run of runs(text)) {
        context.font = `${sizeOf(run, size)}px ${FONT}`;
        context.fillText(run.text, start, baseline(run, size));
        start += runWidth(run, size);
      }
      context.restore();
    },
    image(pixels, box, smooth) {
      context.imageSmoothingEnabled = smooth;
      context.drawImage(pixels, box.left, box.top, box.width, box.height);
    },
    clipped(box, draw) {
      context.save();
      context.beginPath();
      context.rect(box.left, box.top, box.width, box.height);
      context.clip();
      draw();
      context.restore();
    },
  };
}

export function svgPainter(root: Element): Painter {
  let parent = root;
  let clips = 0;
  const add = (...parts: Parameters<typeof svg>) => parent.appendChild(svg(...parts));
  const boxAttributes = (box: Rect) => ({ x: box.left, y: box.top, width: box.width, height: box.height });
  const styled = (pen: Pen) => ({
    fill: pen.fill ?? "none",
    stroke: pen.stroke,
    "stroke-width": pen.width,
    "stroke-dasharray": pen.dash?.join(" "),
    opacity: pen.opacity,
  });
  root.setAttribute("font-family", FONT);
  root.setAttribute("stroke-linejoin", "round");
  return {
    path: (outline, pen) => void add("path", { d: outline, ...styled(pen) }),
    circle: (cx, cy, r, pen) =>
      void add("circle", { cx: cx.toFixed(2), cy: cy.toFixed(2), r: r.toFixed(2), ...styled(pen) }),
    text(text, x, y, { size, colour, anchor = 0, upwards }) {
      // Each step is relative, since a span with a position of its own would be anchored on its own.
      const spans = runs(text).map((run, index, all) => {
        const dy = baseline(run, size) - (index ? baseline(all[index - 1], size) : 0);
        return svg("tspan", { dy: dy.toFixed(2), "font-size": sizeOf(run, size).toFixed(2) }, run.text);
      });
      const transform = `translate(${x.toFixed(1)} ${y.toFixed(1)})${upwards ? " rotate(-90)" : ""}`;
      add("text", { transform, fill: colour, "text-anchor": ["start", "middle", "end"][2 * anchor] }, ...spans);
    },
    image(pixels, box, smooth) {
      const rendering = smooth ? undefined : "optimizeSpeed";
      const image = add("image", { ...boxAttributes(box), preserveAspectRatio: "none", "image-rendering": rendering });
      // Inkscape and Illustrator read only the older form of a link.
      image.setAttributeNS("http://www.w3.org/1999/xlink", "xlink:href", pixels.toDataURL());
    },
    clipped(box, draw) {
      const id = `clip${clips++}`;
      add("clipPath", { id }, svg("rect", boxAttributes(box)));
      parent = add("g", { "clip-path": `url(#${id})` });
      draw();
      parent = root;
    },
  };
}
