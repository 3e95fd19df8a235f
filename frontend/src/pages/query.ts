import { type Setup, Workbench } from "../query/workbench";
import { find, pageData } from "../shared/dom";

const workbench = new Workbench(pageData<Setup>("setup"));
const chooser = find<HTMLInputElement>("#file");

find("#run").addEventListener("click", () => workbench.run());
find("#attach").addEventListener("click", () => chooser.click());
chooser.addEventListener("change", () => {
  workbench.attach([...(chooser.files ?? [])]);
  chooser.value = "";
});
// The account's forms beside Run, such as "Save query", take the text along.
find(".toolbar").addEventListener("submit", ({ target }) => {
  for (const name of ["query", "language"] as const) {
    const field = (target as HTMLFormElement).elements.namedItem(name);
    if (field instanceof HTMLInputElement) field.value = workbench.draft[name];
  }
});
addEventListener("keydown", (event) => {
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey) && !event.defaultPrevented) workbench.run();
});
addEventListener("popstate", () => workbench.followUrl());
addEventListener("pagehide", () => workbench.leave());
// An anchor would take the place of a long query in the address.
find(".to-aids").addEventListener("click", (event) => {
  event.preventDefault();
  find("#aids").scrollIntoView();
});

workbench.start();
