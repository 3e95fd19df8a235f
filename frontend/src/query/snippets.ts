/** Writes the query as Python or shell code, quoted so that nothing in it can run as code. */

export interface QueryRequest {
  query: string;
  /** LANG, perhaps ENGINE, and the values of variables. */
  parameters: Record<string, string>;
  uploads: Map<string, File>;
}

export interface Service {
  tapUrl: string;
  user: string;
}

function pythonText(text: string): string {
  const isPlain = !/\\|"""|"$|[^\P{C}\n\t]/u.test(text);
  return isPlain && text.includes("\n") ? `"""${text}"""` : JSON.stringify(text);
}

function shellWord(text: string): string {
  return `'${text.replaceAll("'", `'\\''`)}'`;
}

export function asPython({ query, parameters, uploads }: QueryRequest, service: Service, isSlow: boolean): string {
  const { LANG, ...variables } = parameters;
  const files = Object.fromEntries([...uploads].map(([name, file]) => [name, file.name]));
  const options = [
    LANG !== "ADQL" && `language=${pythonText(LANG)}`,
    uploads.size > 0 && `uploads=${JSON.stringify(files)}`,
    Object.keys(variables).length > 0 && `**${JSON.stringify(variables)}`,
  ].filter(Boolean);
  const url = pythonText(service.tapUrl);
  const opening = service.user
    ? [
        "import os\n\nimport pyvo\nimport requests\n\nsession = requests.Session()",
        'session.headers["Authorization"] = "Bearer " + os.environ["TAP_TOKEN"]  # made on your account page',
        `service = pyvo.dal.TAPService(${url}, session=session)`,
      ]
    : ["import pyvo\n", `service = pyvo.dal.TAPService(${url})`];
  const call = `service.${isSlow ? "run_async" : "run_sync"}(${["query", ...options].join(", ")})`;
  return [...opening, `query = ${pythonText(query)}`, `table = ${call}.to_table()\n`].join("\n");
}

/** wget cannot send files, so a query with uploads is written for curl. */
export function asShell({ query, parameters, uploads }: QueryRequest, service: Service): string {
  const fields = Object.entries({ ...parameters, FORMAT: "csv", QUERY: query });
  // Only what would change the meaning is escaped, so the query can still be read and edited.
  const escaped = (text: string) => text.replace(/[%&+]|[^\P{C}\n]/gu, encodeURIComponent);
  const words = uploads.size
    ? [
        "curl --fail-with-body -o result.csv",
        ...fields.map(([name, value]) => `--form-string ${shellWord(`${name}=${value}`)}`),
        ...[...uploads].flatMap(([name, file]) => [
          `--form-string UPLOAD=${name},param:file_${name}`,
          `--form ${shellWord(`file_${name}=@"${file.name.replace(/["\\]/g, "\\$&")}"`)}`,
        ]),
      ]
    : ["wget -O result.csv", `--post-data ${shellWord(fields.map((pair) => pair.map(escaped).join("=")).join("&"))}`];
  const signIn = service.user ? ['--header "Authorization: Bearer $TAP_TOKEN"'] : [];
  return `${[...words, ...signIn, shellWord(`${service.tapUrl}/sync`)].join(" \\\n  ")}\n`;
}
