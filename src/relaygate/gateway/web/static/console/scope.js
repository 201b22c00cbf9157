// The lifetime of a page or a part of one. What is started through it ends with it.

import { live, watch } from "./live.js";

export class Scope {
  #controller = new AbortController();
  signal = this.#controller.signal;

  end() {
    this.#controller.abort();
  }

  /** A scope that ends with this one, if not earlier. */
  inner() {
    const scope = new Scope();
    if (this.signal.aborted) scope.end();
    this.signal.addEventListener("abort", () => scope.end(), { signal: scope.signal });
    return scope;
  }

  watch(names, changed) {
    watch(names, changed, this.signal);
  }

  on(event, listener) {
    live.addEventListener(event, listener, { signal: this.signal });
  }

  /** Never two at once, and not in a hidden tab. The banner tells of a lost connection. */
  every(intervalMs, refresh) {
    const again = async () => {
      if (this.signal.aborted) return;
      if (!document.hidden) await refresh().catch(() => {});
      setTimeout(again, intervalMs);
    };
    setTimeout(again, intervalMs);
  }
}
