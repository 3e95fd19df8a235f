/** Taking a result elsewhere: downloads, code, TOPCAT and mydb. */

import { find, note } from "../shared/dom";
import { copy, save, toast } from "../shared/feedback";
import { counted } from "../shared/numbers";
import { findJob, type Job, resultUrl } from "../tap/jobs";
import { Unreachable } from "../tap/requests";
import { runAsJob, type Watching } from "../tap/run";
import type { Activity } from "./activity";
import { Samp } from "./samp";
import { type Asked, asPython, asShell, type Service } from "./snippets";

export interface Exported extends Asked {
  job?: Job;
  isSlow: boolean;
}

export class Exports {
  private current: Exported | null = null;

  constructor(
    service: Service & { sampHub: string },
    private readonly activity: Activity,
  ) {
    const samp = new Samp(service.sampHub);
    for (const button of document.querySelectorAll<HTMLElement>("[data-format]")) {
      this.withJob(button, "Preparing the file", (job) => save(resultUrl(job, button.dataset.format ?? "")));
    }
    this.withJob(find("#samp"), "Sending; TOPCAT may ask for your consent", async (job) => {
      await samp.connect();
      const url = new URL(resultUrl(job, "votable"), location.href).href;
      await samp.sendTable(url, job.query.replace(/\s+/g, " ").slice(0, 60));
      toast("Sent");
    });
    const toMydb = document.querySelector<HTMLElement>("#to-mydb");
    if (toMydb)
      this.withJob(toMydb, "Storing the result", (job) => location.assign(`${toMydb.dataset.url}?job=${job.id}`));
    this.onClick(find("#copy-link"), () => copy(location.href));
    this.onClick(find("#copy-python"), (asked) => copy(asPython(asked, service, asked.isSlow)));
    this.onClick(find("#copy-shell"), (asked) => copy(asShell(asked, service)));
  }

  offer(exported: Exported | null): void {
    this.current = exported;
    find(".exports").hidden = !exported;
    find("#copy-shell").textContent = exported?.uploads.size ? "As curl" : "As wget";
  }

  private onClick(button: HTMLElement, act: (exported: Exported) => unknown): void {
    button.addEventListener("click", () => this.current && act(this.current));
  }

  /** A job has no row limit of the page's, more time, an address for other programs, and tells if it was cut. */
  private withJob(button: HTMLElement, label: string, act: (job: Job) => unknown): void {
    this.onClick(button, (exported) =>
      this.activity.run(async (watching) => {
        const job = await jobOf(exported, watching);
        if (job.isCut && !document.querySelector("#file-is-cut")) {
          const warning = note(
            "warning",
            `The file is cut: the service sends at most ${counted(job.rowCount, "row")}.`,
          );
          find("#notes").append(Object.assign(warning, { id: "file-is-cut" }));
        }
        await act(job);
      }, label),
    );
  }
}

async function jobOf(exported: Exported, watching: Watching): Promise<Job> {
  const { query, parameters, uploads, job } = exported;
  const kept =
    job &&
    (await findJob(job.id).catch((error) => {
      if (error instanceof Unreachable) throw error;
    }));
  exported.job = kept ?? (await runAsJob(query, { parameters, uploads, ...watching }));
  return exported.job;
}
