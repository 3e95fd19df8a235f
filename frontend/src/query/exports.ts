/** Exports a result as a download, as code, to TOPCAT, to mydb or as a citation. */

import { find, note } from "../shared/dom";
import { copy, save, toast } from "../shared/feedback";
import { counted } from "../shared/numbers";
import { findJob, type Job, resultUrl } from "../tap/jobs";
import { Unreachable } from "../tap/requests";
import { type RunControl, runAsJob } from "../tap/run";
import { Samp } from "./samp";
import { asPython, asShell, type QueryRequest, type Service } from "./snippets";
import type { StatusBar } from "./status-bar";

export interface ExportableQuery extends QueryRequest {
  job?: Job;
  isSlow: boolean;
}

export class Exports {
  private current: ExportableQuery | null = null;

  constructor(
    service: Service & { sampHub: string },
    private readonly statusBar: StatusBar,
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
    for (const button of document.querySelectorAll<HTMLElement>("#to-mydb, #cite")) {
      this.withJob(button, "Storing the result", (job) => location.assign(`${button.dataset.url}?job=${job.id}`));
    }
    this.onClick(find("#copy-link"), () => copy(location.href));
    this.onClick(find("#copy-python"), (submitted) => copy(asPython(submitted, service, submitted.isSlow)));
    this.onClick(find("#copy-shell"), (submitted) => copy(asShell(submitted, service)));
  }

  offer(exported: ExportableQuery | null): void {
    this.current = exported;
    find(".exports").hidden = !exported;
    find("#copy-shell").textContent = exported?.uploads.size ? "As curl" : "As wget";
  }

  private onClick(button: HTMLElement, act: (exported: ExportableQuery) => unknown): void {
    button.addEventListener("click", () => this.current && act(this.current));
  }

  /** Export through a job: it is free of the page's row limit, has more time and a URL, and reports truncation. */
  private withJob(button: HTMLElement, label: string, act: (job: Job) => unknown): void {
    this.onClick(button, (exported) =>
      this.statusBar.run(async (control) => {
        const job = await jobOf(exported, control);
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

async function jobOf(exported: ExportableQuery, control: RunControl): Promise<Job> {
  const { query, parameters, uploads, job } = exported;
  const kept =
    job &&
    (await findJob(job.id).catch((error) => {
      if (error instanceof Unreachable) throw error;
    }));
  exported.job = kept ?? (await runAsJob(query, { parameters, uploads, ...control }));
  return exported.job;
}
