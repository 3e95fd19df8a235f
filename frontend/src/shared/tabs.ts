/** Implements tabs that follow the ARIA pattern, in which the arrow keys move between them. */

import { find } from "./dom";

/** Return a function that selects a tab by the id of its panel. `onChoice` hears only the visitor's choices. */
export function tabs(list: HTMLElement, onChoice: (panel: string) => void): (panel: string) => void {
  const buttons = [...list.querySelectorAll<HTMLElement>('[role="tab"]')];
  const panelOf = (button: HTMLElement) => button.getAttribute("aria-controls") ?? "";
  const select = (panel: string) => {
    for (const button of buttons) {
      const isSelected = panelOf(button) === panel;
      button.setAttribute("aria-selected", String(isSelected));
      button.tabIndex = isSelected ? 0 : -1;
      find(`#${panelOf(button)}`).hidden = !isSelected;
    }
  };
  for (const [index, button] of buttons.entries()) {
    button.addEventListener("click", () => {
      select(panelOf(button));
      onChoice(panelOf(button));
    });
    button.addEventListener("keydown", ({ key }) => {
      const step = key === "ArrowRight" ? 1 : key === "ArrowLeft" ? -1 : 0;
      const next = step ? buttons.at((index + step) % buttons.length) : undefined;
      next?.focus();
      next?.click();
    });
  }
  select(panelOf(buttons[0]));
  return select;
}
