// Zooming and dragging. The rest is the browser's own scrolling.

import { h, put } from "../open/dom.js";

const [SMALLEST, LARGEST] = [0.15, 2.5];
const LEGIBLE = 0.62;
const DRAG_PX = 4;

export class Viewport {
  element = h("div", { class: "viewport", tabindex: 0, "aria-label": "Diagram" });
  #sheet = null;
  #size = null;
  #scale = 1;

  constructor() {
    this.#zoomByWheel();
    this.#zoomByPinch();
    this.#dragByMouse();
  }

  /** As wide as the window, unless that is too small to read. */
  show(sheet, size) {
    [this.#sheet, this.#size] = [sheet, size];
    put(this.element, sheet).scrollTo(0, 0);
    this.#resize(Math.max(LEGIBLE, Math.min(1.1, this.element.clientWidth / size.width)));
  }

  fit() {
    if (!this.#size) return;
    const { clientWidth, clientHeight } = this.element;
    this.#resize(Math.min(1.5, clientWidth / this.#size.width, clientHeight / this.#size.height));
  }

  /** The place under (x, y) stays there. Without one, the middle does. */
  zoom(factor, x, y) {
    if (!this.#size) return;
    const frame = this.element.getBoundingClientRect();
    x ??= frame.left + frame.width / 2;
    y ??= frame.top + frame.height / 2;
    const before = this.#sheet.getBoundingClientRect();
    this.#resize(this.#scale * factor);
    const after = this.#sheet.getBoundingClientRect();
    const growth = after.width / before.width;
    this.element.scrollBy(
      after.left + (x - before.left) * growth - x,
      after.top + (y - before.top) * growth - y,
    );
  }

  #resize(scale) {
    this.#scale = Math.min(LARGEST, Math.max(SMALLEST, scale));
    this.#sheet.setAttribute("width", Math.floor(this.#size.width * this.#scale));
    this.#sheet.setAttribute("height", Math.floor(this.#size.height * this.#scale));
  }

  #zoomByWheel() {
    this.element.addEventListener(
      "wheel",
      (event) => {
        if (!event.ctrlKey && !event.metaKey) return;
        event.preventDefault();
        this.zoom(
          Math.exp(-Math.max(-30, Math.min(30, event.deltaY)) / 150),
          event.clientX,
          event.clientY,
        );
      },
      { passive: false },
    );
  }

  #zoomByPinch() {
    let spread = null;
    this.element.addEventListener("touchend", () => (spread = null));
    this.element.addEventListener(
      "touchmove",
      (event) => {
        const [a, b] = event.touches;
        if (!b) return;
        if (event.cancelable) event.preventDefault();
        const now = Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY);
        if (spread)
          this.zoom(now / spread, (a.clientX + b.clientX) / 2, (a.clientY + b.clientY) / 2);
        spread = now;
      },
      { passive: false },
    );
  }

  #dragByMouse() {
    let moved = 0;
    this.element.addEventListener("pointerdown", () => (moved = 0));
    this.element.addEventListener("pointermove", (event) => {
      if (event.pointerType !== "mouse" || event.buttons !== 1) return;
      moved += Math.abs(event.movementX) + Math.abs(event.movementY);
      this.element.scrollBy(-event.movementX, -event.movementY);
    });
    this.element.addEventListener(
      "click",
      (event) => moved > DRAG_PX && event.stopPropagation(),
      true,
    );
  }
}
