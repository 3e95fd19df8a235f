/** Starts the query page, and connects its buttons and keys to the workbench. */

import { asParameters } from "../query/inputs";
import { type Setup, Workbench } from "../query/workbench";
import { find, h, pageData } from "../shared/dom";

const workbench = new Workbench(pageData<Setup>("setup"));
const chooser = find<HTMLInputElement>("#file");

find("#run").addEventListener("click", () => workbench.run());
find("#attach").addEventListener("click", () => chooser.click());
chooser.addEventListener("change", () => {
  workbench.attach([...(chooser.files ?? [])]);
  chooser.value = "";
});
// The account's forms beside Run, such as "Save query", take the text and its inputs along.
find(".toolbar").addEventListener("submit", ({ target }) => {
  const { query, language, variables } = workbench.draft;
  const fields = Object.entries({ query, language, ...asParameters(variables) });
  (target as HTMLFormElement)
    .querySelector("[data-draft]")
    ?.replaceChildren(...fields.map(([name, value]) => h("input", { type: "hidden", name, value })));
});
addEventListener("keydown", (event) => {
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey) && !event.defaultPrevented) workbench.run();
});
addEventListener("popstate", () => workbench.followUrl());
addEventListener("pagehide", () => workbench.leave());
// An anchor would replace a long query in the URL's fragment.
find(".to-sidebar").addEventListener("click", (event) => {
  event.preventDefault();
  find("#sidebar").scrollIntoView();
});

workbench.start();
