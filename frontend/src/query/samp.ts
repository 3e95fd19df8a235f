/** Sends a table to TOPCAT or another SAMP client, by the Web Profile of SAMP 1.3. */

import { parseXml } from "../tap/votable";

const LOAD_TABLE = "table.load.votable";
const NO_HUB =
  "No SAMP hub answered on your machine. Start TOPCAT, and let the browser reach local programs if it asks.";

type Value = string | { [name: string]: Value };

function encoded(value: Value): string {
  if (typeof value === "string")
    return `<value><string>${new XMLSerializer().serializeToString(new Text(value))}</string></value>`;
  const members = Object.entries(value).map(([name, each]) => `<member><name>${name}</name>${encoded(each)}</member>`);
  return `<value><struct>${members.join("")}</struct></value>`;
}

function member(reply: Document, name: string): string {
  const found = [...reply.querySelectorAll("member > name")].find((each) => each.textContent === name);
  return found?.nextElementSibling?.textContent?.trim() ?? "";
}

export class Samp {
  /** Kept, because the hub asks the visitor about every new registration. */
  private key = "";

  constructor(private readonly hub: string) {
    addEventListener("pagehide", () => {
      if (this.key) this.call("unregister", this.key).catch(() => {});
      this.key = "";
    });
  }

  async connect(): Promise<void> {
    if (this.key && (await this.describe().catch(() => null))) return;
    this.key = member(await this.call("register", { "samp.name": "cosmotap" }), "samp.private-key");
    await this.describe();
  }

  async sendTable(url: string, name: string): Promise<void> {
    const message = { "samp.mtype": LOAD_TABLE, "samp.params": { url, name, "table-id": url } };
    const recipients = await this.call("notifyAll", this.key, message);
    if (!recipients.querySelector("data value"))
      throw new Error("The SAMP hub has no program that takes tables. Start TOPCAT.");
  }

  private describe(): Promise<Document> {
    return this.call("declareMetadata", this.key, { "samp.name": "cosmotap", "samp.description.text": location.host });
  }

  private async call(method: string, ...values: Value[]): Promise<Document> {
    const parameters = values.map((value) => `<param>${encoded(value)}</param>`).join("");
    const body = `<?xml version="1.0"?><methodCall><methodName>samp.webhub.${method}</methodName><params>${parameters}</params></methodCall>`;
    const options = {
      method: "POST",
      body,
      headers: { "Content-Type": "text/xml" },
      keepalive: method === "unregister",
    };
    const reply = await fetch(this.hub, options).then(
      async (response) => parseXml(await response.text()),
      () => null,
    );
    if (!reply) throw new Error(NO_HUB);
    if (reply.querySelector("fault")) throw new Error(`The SAMP hub refused: ${member(reply, "faultString")}`);
    return reply;
  }
}
