/** Words the note on a result that is empty or truncated. */

import { note } from "../shared/dom";
import { counted } from "../shared/numbers";
import type { Result } from "../tap/result";

export function rowCountNote({ cutBy, rowCount }: Result): HTMLElement | null {
  const rows = counted(rowCount, "row");
  if (cutBy === "service") {
    return note(
      "warning",
      `This result is cut: the service sends at most ${rows}, in downloads too. Narrow the query.`,
    );
  }
  if (cutBy === "page") {
    return note("warning", `This result is cut: the page shows and plots only its first ${rows}. A download has more.`);
  }
  return rowCount ? null : note("plain", "No row matches.");
}
