// An OAI-PMH provider at /COUNT/PAGE_SIZE/oai, with records of about 1.7 kB, as arXiv's are. Prints its port.
import { createServer } from "node:http";
import { gzipSync } from "node:zlib";

const OAI = "http://www.openarchives.org/OAI/2.0/";
const XSI = 'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"';
const START = Date.UTC(2007, 0, 1);
const STEP = 120_000;
const ABSTRACT = "We study a problem &amp; show, for $n &gt; 2$, that its usual solution is not the best one.\n".repeat(
  10,
);

const stamp = (time) => new Date(time).toISOString().replace(/\.\d+/, "");

const record = (n) => `<record>
<header>
 <identifier>oai:bench.example:${n}</identifier>
 <datestamp>${stamp(START + n * STEP)}</datestamp>
 <setSpec>physics</setSpec>
</header>
<metadata>
 <oai_dc:dc xmlns:oai_dc="${OAI}oai_dc/" xmlns:dc="http://purl.org/dc/elements/1.1/" ${XSI} xsi:schemaLocation="${OAI}oai_dc/ ${OAI}oai_dc.xsd">
 <dc:title>On problem number ${n}</dc:title>
 <dc:creator>Author, First</dc:creator>
 <dc:creator>Author, Second</dc:creator>
 <dc:subject>Physics</dc:subject>
 <dc:description>${ABSTRACT}</dc:description>
 <dc:date>2007-01-01</dc:date>
 <dc:type>text</dc:type>
 <dc:identifier>http://bench.example/abs/${n}</dc:identifier>
 </oai_dc:dc>
</metadata>
</record>
`;

function bodyOf({ pathname, searchParams: query }) {
  const [count, pageSize] = pathname.split("/").slice(1).map(Number);
  const verb = query.get("verb");
  if (verb === "Identify") {
    return "<Identify><protocolVersion>2.0</protocolVersion><deletedRecord>persistent</deletedRecord><granularity>YYYY-MM-DDThh:mm:ssZ</granularity></Identify>";
  }
  if (verb === "ListMetadataFormats")
    return `<${verb}><metadataFormat><metadataPrefix>oai_dc</metadataPrefix></metadataFormat></${verb}>`;
  if (verb !== "ListRecords") return '<error code="badVerb"/>';
  const from = query.has("from") ? Math.max(Math.ceil((Date.parse(query.get("from")) - START) / STEP), 0) : 0;
  const first = Number(query.get("resumptionToken") ?? from);
  const end = Math.min(first + pageSize, count);
  if (first >= end) return '<error code="noRecordsMatch"/>';
  const records = Array.from({ length: end - first }, (_, n) => record(first + n));
  return `<${verb}>${records.join("")}<resumptionToken>${end < count ? end : ""}</resumptionToken></${verb}>`;
}

const server = createServer((request, response) => {
  const url = new URL(request.url, "http://127.0.0.1");
  if (!url.pathname.endsWith("/oai")) return void response.writeHead(404).end();
  const head = `<responseDate>${stamp(Date.now())}</responseDate><request>${url.pathname}</request>`;
  const text = `<?xml version="1.0" encoding="UTF-8"?>\n<OAI-PMH xmlns="${OAI}" ${XSI}>${head}${bodyOf(url)}</OAI-PMH>`;
  const gzip = /gzip/.test(request.headers["accept-encoding"] ?? "");
  response.writeHead(200, { "content-type": "text/xml", ...(gzip && { "content-encoding": "gzip" }) });
  response.end(gzip ? gzipSync(text, { level: 1 }) : text);
});
server.listen(0, "127.0.0.1", () => console.log(server.address().port));
// It ends with whoever started it.
process.stdin.on("end", () => process.exit()).resume();
