/** Shows a figure that can be zoomed, inspected and saved with mouse, touch or keyboard. */

import { select } from "d3-selection";
import { type ZoomTransform, zoom, zoomIdentity, zoomTransform } from "d3-zoom";
import { fill, h } from "../shared/dom";
import { counted } from "../shared/numbers";
import { themeOf } from "./colours";
import { paintCanvas, saveMenu } from "./exporting";
import type { Figure, Range } from "./figure";
import { nthTarget, type Target, targetAt } from "./hit-testing";
import { compose, MAX_POINTS, type Scene } from "./scene";
import { type PlotData, transformFigure, type View } from "./transform";

const KEYS = "Arrow keys move, plus and minus zoom, 0 resets, N and P step through the points, and Enter opens one.";
const ARROWS: Record<string, Range> = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
const DEBOUNCE_MS = 200;

export interface ChartOptions {
  /** The initial zoom, in the form that `onZoom` reports. */
  zoom?: string;
  /** Called once zooming has paused. `zoom` is empty for the whole figure. */
  onZoom?(zoom: string, view: View): void;
  /** There is nothing to see beyond the axes' ranges. */
  bounded?: boolean;
}

export class Chart {
  private readonly canvas = h("canvas");
  private readonly surface = h("div", { class: "chart-surface", tabindex: 0, role: "application" });
  private readonly ring = h("div", { class: "chart-ring", hidden: true });
  private readonly tip = h("div", { class: "chart-tip", role: "status" });
  private readonly notes = h("div", { class: "chart-notes" });
  private readonly stage = h("div", { class: "chart-stage" }, this.canvas, this.surface, this.ring, this.tip);
  private readonly selection = select(this.surface);
  private readonly zooming = zoom<HTMLDivElement, unknown>();
  private readonly resizing = new ResizeObserver(() => this.stage.clientWidth !== this.scene?.width && this.redraw());
  private readonly listening = new AbortController();
  private data: PlotData;
  private scene?: Scene;
  /** The magnification, and the middle of the view as fractions of the whole: these survive a resize. */
  private focus = [1, 0.5, 0.5];
  private target?: Target;
  private step = -1;
  private frameRequest = 0;
  private debounceTimer = 0;

  constructor(
    private readonly host: HTMLElement,
    figure: Figure,
    private readonly options: ChartOptions = {},
  ) {
    this.data = transformFigure(figure);
    const asked = (options.zoom ?? "").split(",").map(Number);
    if (asked.length === 3 && asked.every(Number.isFinite) && asked[0] >= 0.25 && asked[0] <= 1e6) this.focus = asked;
    host.classList.add("chart");
    fill(host, this.tools(), this.stage, this.notes);
    this.listen();
    this.draw();
  }

  get view(): View {
    const [magnification, ...middles] = this.focus;
    const part = ([from, to]: Range, middle: number) =>
      [-0.5, 0.5].map((side) => from + (to - from) * (middle + side / magnification)) as Range;
    return { x: part(this.data.whole.x, middles[0]), y: part(this.data.whole.y, middles[1]) };
  }

  /** Show another figure at the same zoom. */
  show(figure: Figure): void {
    this.data = transformFigure(figure);
    this.redraw();
  }

  destroy(): void {
    this.resizing.disconnect();
    this.listening.abort();
    cancelAnimationFrame(this.frameRequest);
    clearTimeout(this.debounceTimer);
  }

  private tools(): HTMLElement {
    const button = (label: string, text: string, key: string) =>
      h("button", { type: "button", class: "small quiet", "aria-label": label, onclick: () => this.press(key) }, text);
    return h(
      "div",
      { class: "chart-tools" },
      button("Zoom in", "+", "+"),
      button("Zoom out", "−", "-"),
      button("Reset the zoom", "Reset", "0"),
      saveMenu(() => this.scene as Scene),
    );
  }

  private listen(): void {
    const { surface } = this;
    this.zooming
      .scaleExtent([this.options.bounded ? 1 : 0.25, this.options.bounded ? 256 : 1e6])
      .clickDistance(4)
      // The wheel and a single finger scroll the page, unless the plot has the focus.
      .filter((event) => {
        const isChosen = document.activeElement === surface;
        if (event.type === "wheel") return event.ctrlKey || isChosen;
        return event.touches ? event.touches.length > 1 || (isChosen && this.focus[0] > 1) : !event.button;
      })
      .on("zoom", ({ transform }) => this.zoomed(transform));
    this.selection.call(this.zooming);
    const pointAt = ({ offsetX, offsetY }: MouseEvent) => {
      const { scene } = this;
      this.point(scene && targetAt(scene, scene.frame.left + offsetX, scene.frame.top + offsetY));
    };
    surface.addEventListener("pointermove", (event) => event.buttons || pointAt(event));
    surface.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && this.point());
    surface.addEventListener("blur", () => this.point());
    surface.addEventListener("click", (event) => {
      // A finger cannot hover, so its first tap only shows the tooltip.
      const before = this.target?.link;
      pointAt(event);
      const link = this.target?.link;
      if (!link || (event.pointerType === "touch" && link !== before)) return;
      if (event.ctrlKey || event.metaKey) open(link);
      else location.assign(link);
    });
    surface.addEventListener("keydown", (event) => {
      if (!event.ctrlKey && !event.metaKey && !event.altKey && this.press(event.key)) event.preventDefault();
    });
    const { signal } = this.listening;
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.redraw(), { signal });
    this.resizing.observe(this.stage);
  }

  /** Return whether the key means anything here. */
  private press(key: string): boolean {
    const { selection, zooming, scene } = this;
    const stride = 50 / this.focus[0];
    if (key in ARROWS) zooming.translateBy(selection, ARROWS[key][0] * stride, ARROWS[key][1] * stride);
    else if (["+", "=", "-"].includes(key)) zooming.scaleBy(selection, key === "-" ? 0.5 : 2);
    else if (key === "0") zooming.transform(selection, zoomIdentity);
    else if (key === "Enter" && this.target?.link) location.assign(this.target.link);
    else if (key === "Escape") this.point();
    else if (scene && /^[np]$/i.test(key)) {
      this.step += key.toLowerCase() === "n" ? 1 : -1;
      this.point(nthTarget(scene, this.step));
    } else return false;
    return true;
  }

  private transform({ frame }: Scene): ZoomTransform {
    const [k, x, y] = this.focus;
    return zoomIdentity.translate(frame.width * (0.5 - k * x), frame.height * (0.5 - k * (1 - y))).scale(k);
  }

  private zoomed({ k, x, y }: ZoomTransform): void {
    if (!this.scene) return;
    const { width, height } = this.scene.frame;
    const focus = [k, (0.5 - x / width) / k, 1 - (0.5 - y / height) / k].map((part) => Number(part.toFixed(9)));
    if (String(focus) === String(this.focus)) return;
    this.focus = focus;
    this.step = -1;
    this.point();
    this.redraw();
    clearTimeout(this.debounceTimer);
    const brief = String(focus.map((part) => Number(part.toFixed(Math.ceil(4 + Math.log10(k))))));
    this.debounceTimer = setTimeout(
      () => this.options.onZoom?.(brief === "1,0.5,0.5" ? "" : brief, this.view),
      DEBOUNCE_MS,
    );
  }

  private redraw(): void {
    cancelAnimationFrame(this.frameRequest);
    this.frameRequest = requestAnimationFrame(() => this.draw());
  }

  private draw(): void {
    const scene = compose(this.data, this.view, this.stage.clientWidth || 600);
    const { frame, density } = scene;
    const { figure, notes } = this.data;
    this.scene = scene;
    paintCanvas(this.canvas, scene, themeOf(this.host), devicePixelRatio);
    for (const [side, pixels] of Object.entries(frame)) this.surface.style.setProperty(side, `${pixels}px`);
    this.surface.setAttribute("aria-label", `Plot: ${figure.title}. ${KEYS}`);
    const inner: [Range, Range] = [
      [0, 0],
      [frame.width, frame.height],
    ];
    this.zooming.extent(inner);
    if (this.options.bounded) this.zooming.translateExtent(inner);
    const [held, wanted] = [zoomTransform(this.surface), this.transform(scene)];
    if (Math.abs(held.x - wanted.x) + Math.abs(held.y - wanted.y) + Math.abs(held.k - wanted.k) > 1) {
      this.zooming.transform(this.selection, wanted);
    }
    const inView = density?.counts.reduce((sum, count) => sum + count);
    const crowding = `Zoom in to ${counted(MAX_POINTS, "row")} or fewer to see each one.`;
    const said = inView ? [`A density map of ${counted(inView, "row")}. ${crowding}`, ...notes] : notes;
    fill(this.notes, ...said.map((text) => h("p", {}, text)));
  }

  private point(target?: Target): void {
    this.target = target;
    this.ring.hidden = !target;
    this.surface.classList.toggle("leads-on", Boolean(target?.link));
    if (this.tip.textContent !== (target?.text ?? "")) this.tip.textContent = target?.text ?? "";
    if (!target) return;
    const { x, y } = target;
    const size = `${2 * Math.min(target.radius, 40)}px`;
    Object.assign(this.ring.style, { left: `${x}px`, top: `${y}px`, width: size, height: size });
    const [width, height] = [this.tip.offsetWidth, this.tip.offsetHeight];
    const left = x + width + 14 < this.stage.clientWidth ? x + 14 : Math.max(0, x - width - 14);
    Object.assign(this.tip.style, { left: `${left}px`, top: `${y > height + 10 ? y - height - 10 : y + 14}px` });
  }
}
